# @package _global_
# An Optuna search over the width and learning rate of an MLP. Add an experiment or a log.
defaults:
  - override /basis: mlp
  - override /hydra/sweeper: optuna

# Held out, and known for every log. Where the true cost is known, verify.forward_error is better.
objective: residuals.policy

basis:
  cost:
    width: ${basis.value.width}

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 12
    n_jobs: 1
    max_failure_rate: 1.0
    sampler:
      seed: 0
      n_startup_trials: 5
    params:
      basis.value.width: choice(16, 32, 64, 128)
      method.learning_rate: tag(log, interval(0.001, 0.03))
