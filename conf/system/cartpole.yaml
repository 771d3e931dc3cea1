_target_: torchioc.systems.CartPole
cart_mass: 1.0
pole_mass: 0.3
length: 1.0
