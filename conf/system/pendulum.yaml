_target_: torchioc.systems.Pendulum
cost: cosine  # or huber, saturating
gravity: 1.0
damping: 0.1
