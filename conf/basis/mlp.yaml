defaults:
  - value: mlp
  - cost: mlp
  - input: mlp
