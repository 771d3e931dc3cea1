"""V, Q, R, the policy and the plant as `torch.nn` modules."""
