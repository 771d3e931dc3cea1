"""Everything that a fit recovers, as one frozen module."""

import copy
from typing import TypeVar

from torch import Tensor, nn

from torchioc.models.cost_model import BaseCostModel
from torchioc.models.functions import Expansion
from torchioc.models.input_dynamics import InputDynamics
from torchioc.models.running_cost import Cost

Model = TypeVar("Model", bound=BaseCostModel)


class Solution(nn.Module):
    """Its parts take states from the setpoint. Calling it is the policy in the user's coordinates."""

    limits: Tensor  # (2, m), infinite where there are none
    state_scale: Tensor  # with `seed`, what the bases were built from

    def __init__(
        self,
        cost: Cost,
        V: Expansion,
        g: InputDynamics,
        f: nn.Module | None,
        policy: nn.Module | None,
        limits: Tensor,
        state_scale: Tensor,
        seed: int,
        diagonal: bool,
    ) -> None:
        super().__init__()
        self.cost, self.V, self.g, self.f, self.policy = cost, V, g, f, policy
        self.register_buffer("limits", limits)
        self.register_buffer("state_scale", state_scale)
        self.seed, self.diagonal = seed, diagonal
        self.requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        assert self.policy is not None
        return (self.policy(x - self.cost.setpoint) + self.cost.steady_input).clamp(*self.limits)

    def model(self, model_class: type[Model], discount: float) -> Model:
        """A copy that can be trained further."""
        own = copy.deepcopy(self)
        Q, m = own.cost.Q, len(own.cost.R)
        model = model_class.of_parts(
            own.V.basis, Q.basis, own.g, m, own.diagonal, discount, own.state_scale, own.seed
        )
        model.assign(own.cost.R, own.V.weights, Q.weights)
        model.f = own.f
        for part in (model.V, model.Q):
            part.requires_grad_()
        return model
