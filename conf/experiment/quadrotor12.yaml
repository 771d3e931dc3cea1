# @package _global_
# A rigid-body quadrotor with 12 states, 4 inputs and a full R.
defaults:
  - override /system: quadrotor12
  - override /basis: mlp

data:
  runs: 512
  duration: 4.0
  sample_period: 0.04
