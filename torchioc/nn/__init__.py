"""V, Q, R, the policy and the closed loop as `torch.nn` modules."""

from torchioc.models.closed_loop import ClosedLoop
from torchioc.models.functions import CholeskyWeight, Expansion
from torchioc.models.terms import Terms
from torchioc.nn.cost_model import CostModel
from torchioc.nn.planner import Planner

__all__ = ["CholeskyWeight", "ClosedLoop", "CostModel", "Expansion", "Planner", "Terms"]
