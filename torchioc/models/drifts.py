"""Moved to `models.dynamics`."""

from torchioc.models.dynamics import KnownDrift, MatrixDrift, NetworkDrift  # noqa: F401
