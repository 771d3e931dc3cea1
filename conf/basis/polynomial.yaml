defaults:
  - value: polynomial
  - cost: polynomial
  - input: polynomial
