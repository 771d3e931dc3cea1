# @package _global_
# The paper's MuJoCo study: a quadrotor in free flight. Needs the mujoco extra.
defaults:
  - override /data: mujoco_study
  - override /learner: plant
  - override /basis: attitude
  - override /method: sgd
