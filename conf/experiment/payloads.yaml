# @package _global_
# One expert on two plants, which fix the cost that either leaves open.
defaults:
  - override /system: linear

system:
  A: [[0, 1], [-1, -0.2]]
  Q: [[4, 1], [1, 2]]

scenarios:
  - name: light
  - name: heavy
    system: {A: [[0, 1], [-0.4, -0.08]], B: [[0.3], [0.4]]}
