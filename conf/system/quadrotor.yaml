_target_: torchioc.methods.paper.attitude_study.RegulatedQuadrotor
