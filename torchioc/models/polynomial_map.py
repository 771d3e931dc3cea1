"""Moved to `models.dynamics`."""

from torchioc.models.dynamics import PolynomialMap  # noqa: F401
