"""σ_V, σ_Q and σ_g as modules behind one contract."""

from torchioc.bases.contract import Basis, Context
from torchioc.bases.mlp import MLP
from torchioc.bases.polynomial import Polynomial

__all__ = ["MLP", "Basis", "Context", "Polynomial"]
