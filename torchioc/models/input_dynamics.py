"""Moved to `models.dynamics`."""

from torchioc.models.dynamics import *  # noqa: F403
