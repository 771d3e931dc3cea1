"""Everything that a fit recovers, as one frozen module."""

import copy
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchioc.models.cost_model import BaseCostModel
from torchioc.models.dynamics import InputDynamics
from torchioc.models.functions import Cost, Expansion
from torchioc.models.limits import Limits
from torchioc.models.tensor_module import TensorModule

Model = TypeVar("Model", bound=BaseCostModel)


@dataclass(eq=False, repr=False)
class Solution(TensorModule):
    """Its parts take states from the setpoint. Calling it is the policy in the user's coordinates."""

    cost: Cost
    V: Expansion
    g: InputDynamics
    f: nn.Module | None
    policy: nn.Module | None
    limits: Tensor  # (2, m), infinite where there are none
    state_scale: Tensor  # with `seed`, what the bases were built from
    seed: int
    diagonal: bool
    continuous: bool = True  # whether the design is
    constraints: Limits = field(default_factory=Limits)
    observer: Any = None

    def __post_init__(self) -> None:
        self.requires_grad_(False)

    @property
    def centre(self) -> Tensor:
        """From which V and the policy measure their argument: x, or with a rate (x, previous u)."""
        width = getattr(self.V.basis, "n_states", len(self.state_scale))
        return torch.cat([self.cost.setpoint, self.cost.steady_input])[:width]

    def forward(self, x: Tensor) -> Tensor:
        if self.policy is None:
            raise ValueError("This solution has no single policy.")
        if len(self.centre) > len(self.cost.setpoint) and self.continuous:
            return self.policy(x - self.centre)  # u̇, to which no offset or limit applies
        return (self.policy(x - self.centre) + self.cost.steady_input).clamp(*self.limits)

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
