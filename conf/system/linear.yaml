# By default the double integrator. Each matrix is a literal or file:name.
_target_: torchioc.systems.LinearSystem
A: [[0, 1], [0, 0]]
B: [[0], [1]]
Q: null  # the identity
R: null
state_names: null
input_names: null
start_range: 1.0
