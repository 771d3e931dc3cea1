"""Following a cost while the samples arrive."""
