defaults:
  - /basis/value/polynomial@_here_
