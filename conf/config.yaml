# docs/configuration.md explains every group and key.
defaults:
  - _self_
  - system: null
  - data: simulated
  - learner: none
  - basis: polynomial
  - method: auto
  - trainer: auto
  - experiment: null
  - override hydra/job_logging: none

system:
  _target_: null  # a subclass of torchioc.systems.System, for data=simulated and learner=plant

# Each is a matrix, file:name, "system", or a section whose _target_ gives a function.
dynamics:
  f: null
  g: null  # with no learner, the system's own
  g_error: 0.0  # fit with g too large by this share

structure: full  # or diagonal
setpoint: null
input_limits: null  # [low, high]
discount: 0.0
seed: 0
device: null

verify: true  # unless data=file, solve the forward problem with the recovered cost
export: null  # mat or npz: also write the matrices to cost.mat or cost.npz

hydra:
  job:
    name: torchioc
  # Microseconds keep runs apart that start in the same second.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  # Hydra's own lines show a sweep's progress. Other libraries speak only to warn.
  hydra_logging:
    root:
      level: WARNING
    loggers:
      hydra:
        level: INFO
      hydra_plugins:
        level: INFO
  callbacks:
    keep_earlier_runs:
      _target_: torchioc.cli.folders.KeepEarlierRuns
