"""V, Q, R, the policy and the closed loop as `torch.nn` modules."""

from torchioc.nn.closed_loop import ClosedLoop
from torchioc.nn.cost_model import CostModel
from torchioc.nn.functions import CholeskyWeight, Expansion

__all__ = ["CholeskyWeight", "ClosedLoop", "CostModel", "Expansion"]
