# @package _global_
# Any number of states, set by system.n_states, with an exact non-polynomial answer.
defaults:
  - override /system: converse
  - override /basis: mlp

data:
  runs: 512
  duration: 4.0
  sample_period: 0.04
