# @package _global_
# A cart-pole whose cost is no polynomial.
defaults:
  - override /system: cartpole
  - override /basis: mlp

data:
  runs: 128
  duration: 4.0
  sample_period: 0.04
