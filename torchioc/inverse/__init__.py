"""From trajectories to a cost."""
