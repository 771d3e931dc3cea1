# sgd with learnable bases, matching for noisy plans and partial logs, and else convex.
defaults:
  - sgd
  - _self_

name: auto
