defaults:
  - /basis/value/mlp@_here_
