"""Saved fits: an NPZ archive of plain arrays with a JSON header."""
