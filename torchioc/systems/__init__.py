"""Control-affine systems, rollouts and plants."""
