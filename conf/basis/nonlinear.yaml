# Quadratic V and Q, and the paper's σ_g for its first example.
defaults:
  - value: polynomial
  - cost: polynomial
  - input: function
  - _self_

input:
  _target_: torchioc.systems.NonlinearExample.input_basis
