defaults:
  - /basis/value/function@_here_
