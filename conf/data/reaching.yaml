# Optimal reaches of a two-link arm, each to its own goal. The arm is also the model of the fit.
source: reaching
runs: 12
noise: 0.0  # white, as a share of each signal's standard deviation
