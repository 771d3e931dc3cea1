"""The `torchioc` command: one Hydra application. docs/configuration.md is the reference."""

from torchioc.cli.application import main

__all__ = ["main"]
