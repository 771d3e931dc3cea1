defaults:
  - polynomial
  - _self_

value:
  degree: 4
cost:
  degree: 4
