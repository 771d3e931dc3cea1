# @package _global_
# The paper's first example: one expert run, and neither f nor g known.
defaults:
  - override /system: nonlinear
  - override /learner: brief
  - override /basis: nonlinear
  - override /method: sgd

data:
  starts: [2, 2]
  duration: 10.0
