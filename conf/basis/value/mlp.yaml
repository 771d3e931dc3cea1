_target_: torchioc.MLP
width: null  # grows with the number of states
depth: 2
activation: tanh
features: null
