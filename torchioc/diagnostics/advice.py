"""The verdict's type under the name that its other users import."""

from torchioc.diagnostics.verdict import Verdict

__all__ = ["Verdict"]
