# @package _global_
# A two-link arm reaches past an obstacle: seven named weights and the obstacle's width, from 12 runs.
defaults:
  - override /data: reaching

design:
  horizon: finite

cost:
  _target_: torchioc.nn.Terms
  running:
    goal: {_target_: torchioc.systems.reaching.Goal}
    speed: {_target_: torchioc.systems.reaching.Speed}
    obstacle: {_target_: torchioc.systems.reaching.Obstacle, width: 0.25}
    shoulder: {_target_: torchioc.systems.reaching.Effort, joint: 0}
    elbow: {_target_: torchioc.systems.reaching.Effort, joint: 1}
  terminal:
    miss: {_target_: torchioc.systems.reaching.Goal}
    stop: {_target_: torchioc.systems.reaching.Speed}
