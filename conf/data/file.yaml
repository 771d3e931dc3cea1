# The keywords of torchioc.read_trajectories. With no states and no inputs, the file is listed.
source: file
path: null  # a file, a glob or a list
time: null
states: null
inputs: null
reference: null
run_id: null
sample_period: null
time_unit: null
sheet: null
encoding: null
decimal: null
state_scales: null
input_scales: null
unwrap: false
rates: false
rate_filter: null
time_range: null
trim_idle: false
held: false
state_names: null
input_names: null
