"""From a cost to its policy."""

from torchioc.forward.derivatives import linearize
from torchioc.forward.riccati import lqr
from torchioc.forward.trajectory_optimisation import optimal_trajectories

__all__ = ["linearize", "lqr", "optimal_trajectories"]
