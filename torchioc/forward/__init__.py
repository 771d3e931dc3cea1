"""From a cost to its policy."""

from torchioc.forward.demonstration import demonstrate
from torchioc.forward.derivatives import linearize
from torchioc.forward.integral_rl import integral_rl
from torchioc.forward.riccati import dlqr, lqr
from torchioc.forward.trajectory_optimisation import optimal_trajectories

__all__ = ["demonstrate", "dlqr", "integral_rl", "linearize", "lqr", "optimal_trajectories"]
