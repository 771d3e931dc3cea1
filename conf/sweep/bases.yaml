# @package _global_
# Quadratic, quartic and neural bases on the pendulum and the cart-pole.
objective: verify.forward_error

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: pendulum,cartpole
      basis: polynomial,quartic,mlp
