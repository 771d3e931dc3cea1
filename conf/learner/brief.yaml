# Many short runs of the plant, which suit a system of few states.
defaults:
  - plant
  - _self_

runs: 96
duration: 0.1
