_target_: torchioc.systems.LinearSystem.random
n_states: 6
n_inputs: 3
seed: ${seed}
