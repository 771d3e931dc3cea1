# Runs that minimise the system's true cost.
source: simulated
runs: 8
starts: null  # one state or several, in place of `runs` random ones
duration: 5.0
sample_period: 0.01
noise: 0.0  # each logged value is off by up to this share of itself
