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
  - sweep: null
  - override hydra/job_logging: none

system:
  _target_: null  # a subclass of torchioc.systems.System, for data=simulated and learner=plant

# Each is a matrix, file:name, "system", or a section whose _target_ gives a function.
dynamics:
  f: null
  g: null  # with no learner, the system's own
  g_error: 0.0  # fit with g too large by this share
  period: null  # f and g are the matrices of a discrete model, x⁺ = fx + gu, with this step in seconds

# The fields of torchioc.Design. auto reads a field from the log, and null says that there is none.
design:
  period: null  # the step of a discrete design, in seconds
  horizon: infinite  # finite, receding, or the steps of a model-predictive controller
  terminal: free  # running, riccati or none
  delay: auto
  offset: auto
  integral: auto
  stretches: auto
  rate: auto  # a penalty on the change of input
  compensated: auto  # the gain makes up for the delay
  preview: true
  observer: null  # logged or private
  signal_noise: false

cost:
  _target_: null  # torchioc.nn.Terms, or a function that returns one, in place of Q and R

# The fields of torchioc.Limits.
limits:
  inputs: null  # [low, high], or auto
  states: null
  path: null  # a section whose _target_ gives a function

method:
  _target_: null  # a subclass of torchioc.Method, in place of the chosen one

gain: null  # K as a matrix or file:name, in place of a log
scenarios: null  # several plants with one cost: for each, the keys that differ
observed: null  # the model's states that the log holds

structure: full  # or diagonal
setpoint: null
input_limits: null  # [low, high]
discount: 0.0
seed: 0
device: null

verify: true  # unless data=file, solve the forward problem with the recovered cost
export: null  # mat or npz: also write the matrices to cost.mat or cost.npz
objective: null  # the figure that a job returns to a sweeper, such as verify.forward_error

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
