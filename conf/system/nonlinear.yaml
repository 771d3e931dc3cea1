_target_: torchioc.systems.NonlinearExample
