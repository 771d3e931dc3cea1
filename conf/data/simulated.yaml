# Runs that minimise the system's true cost.
source: simulated
runs: null  # as many as there are starts, or else 8
starts: null  # one state or several; any further runs start at random
duration: 5.0
sample_period: 0.01
noise: 0.0  # each logged value is off by up to this share of itself
