# The keywords of torchioc.read_trajectories. With no states and no inputs, the file is listed.
source: file
path: null  # a file, a bag's folder, a glob, a list, or {name:file,...} to join files
search: null  # the listing shows the names that contain this
time: null
states: null
inputs: null
reference: null
input_reference: null
context: null  # what the terms of a cost see, such as a goal
where: null  # {signal:value} or {signal:[low,high]}
run_id: null
run_end: null
sample_period: null
time_unit: null
sheet: null
encoding: null
decimal: null
state_scales: null
input_scales: null
unwrap: false
quaternion: false
rates: false
rate_filter: null
rate_rule: backward
time_range: null
trim_idle: false
held: false
state_names: null
input_names: null
