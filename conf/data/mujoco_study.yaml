# An expert trained by model-free RL on the MuJoCo quadrotor, which is also the learner's plant.
source: mujoco_study
start: null  # the paper's attitude
duration: 5.0
