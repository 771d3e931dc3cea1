# @package _global_
# A system of any size with an exact non-polynomial answer. Set system.n_states and system.n_inputs.
defaults:
  - override /system: converse
  - override /basis: mlp

data:
  runs: 512
  duration: 4.0
  sample_period: 0.04
