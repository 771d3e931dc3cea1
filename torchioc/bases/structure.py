"""Moved to `bases.resolve`."""

from torchioc.bases.resolve import build_bases  # noqa: F401
