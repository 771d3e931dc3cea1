# @package _global_
# The paper's quadrotor attitude: one expert run, and neither f nor g known.
defaults:
  - override /system: quadrotor
  - override /learner: plant
  - override /basis: attitude
  - override /method: sgd

data:
  starts: [1.5, 1.7, 1.8, 0, 0, 0]
  sample_period: 0.001
