"""V, Q, R, g and the policy as modules."""
