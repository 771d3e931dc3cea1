"""Numerical kernels that know nothing of control logs."""
