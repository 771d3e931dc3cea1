_target_: torchioc.systems.ConverseSystem
n_states: 12
n_inputs: 4
seed: ${seed}
