# @package _global_
# The paper's noise study. Sweep data.noise, dynamics.g_error and seed.
defaults:
  - override /system: linear

system:
  A: [[1, 0], [0, -2]]
  B: [[1], [1]]
  Q: [[1, 0], [0, 0.6]]

data:
  starts: [-0.5, 0.5]
  sample_period: 0.001
  noise: 0.03
