_target_: torchioc.systems.QuadrotorAttitude
