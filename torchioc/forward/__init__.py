"""From a cost to its policy."""

from torchioc.forward.demonstration import demonstrate, optimal_trajectories
from torchioc.forward.derivatives import linearize
from torchioc.forward.integral_rl import integral_rl
from torchioc.forward.riccati import dlqr, lqr

__all__ = ["demonstrate", "dlqr", "integral_rl", "linearize", "lqr", "optimal_trajectories"]
