"""The public cost model: V, Q and R, with the head that reads a log."""

from typing import Any

import torch

from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.experts import pose_for
from torchioc.methods.head import fit_heads
from torchioc.methods.method import in_float64
from torchioc.models.cost_model import BaseCostModel


class CostModel(BaseCostModel):
    """V = W_Vᵀσ_V, Q = W_Qᵀσ_Q and R = LLᵀ of trace m, with the policy u = −½R⁻¹gᵀ∇V.

    `V(x)` and `Q(x)` map (..., n) to (...,), and `policy(x)`, like calling the model, to (..., m). States are
    measured from the setpoint, and inputs from the steady input. On a discrete plant the policy minimises
    uᵀRu + V(x⁺).

    Args:
        n, m: The numbers of states and of inputs.
        g, value_basis, cost_basis, structure, seed, discount: As in `fit`.
        state_scale: The typical size of each state, to which an MLP scales its inputs.

    >>> model = CostModel(2, 1, [[0.0], [1.0]])
    >>> model.assign(W_V=torch.tensor([3.0, 2.0, 2.0]))  # V = 3x1² + 2x1x2 + 2x2²
    >>> model.policy(torch.tensor([1.0, 1.0])).tolist()
    [-3.0]
    """

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit_head(self, demos: Trajectories, **arguments: Any) -> None:
        """Set W_Q by least squares on the integral HJB equation, in float64. The policy stays as it is.

        The policy shows V only along g, and often not all of R. With fixed bases, V and R first become the
        simplest of those that give this policy and belong to an admissible cost. `arguments` are those of
        `assess`; none is needed with the `demos` of a method's problem.
        """
        exact = in_float64(self)
        if not all(tensor.isfinite().all() for tensor in exact.parameters()):
            raise DataError("The model holds NaN or infinite weights. Train it with a lower learning rate.")
        fit_heads([exact], [pose_for(exact, demos, arguments)])
        self.assign(*(part.to(self.R) for part in (exact.R, exact.V.weights, exact.Q.weights)))
