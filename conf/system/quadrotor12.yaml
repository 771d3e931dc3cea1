_target_: torchioc.systems.Quadrotor
