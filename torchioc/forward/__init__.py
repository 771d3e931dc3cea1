"""From a cost to its policy."""

from torchioc.forward.derivatives import linearize
from torchioc.forward.riccati import lqr

__all__ = ["linearize", "lqr"]
