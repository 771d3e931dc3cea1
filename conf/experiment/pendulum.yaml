# @package _global_
# An upright pendulum whose cost is no polynomial.
defaults:
  - override /system: pendulum
  - override /basis: mlp

data:
  runs: 48
  duration: 4.0
  sample_period: 0.02
