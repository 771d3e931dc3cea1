"""Trajectories: validation, file readers, smoothing and integration windows."""
