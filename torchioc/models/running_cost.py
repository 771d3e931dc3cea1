"""Moved to `models.functions`."""

from torchioc.models.functions import Cost  # noqa: F401
