# convex with fixed bases, and sgd with learnable ones.
defaults:
  - sgd
  - _self_

name: auto
