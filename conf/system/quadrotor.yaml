_target_: torchioc.inverse.paper.quadrotor.RegulatedQuadrotor
