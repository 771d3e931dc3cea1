"""Everything that a fit recovers, as one module."""

from torch import Tensor, nn

from torchioc.nn.functions import Expansion, LinearPolicy, Policy
from torchioc.nn.input_dynamics import InputDynamics
from torchioc.nn.running_cost import Cost


class Solution(nn.Module):
    """Its parts take states from the setpoint. Calling it is the policy in the user's coordinates."""

    limits: Tensor  # (2, m), infinite where there are none
    state_scale: Tensor  # with `seed`, what the bases were built from

    def __init__(
        self,
        cost: Cost,
        V: Expansion,
        g: InputDynamics,
        policy: Policy | LinearPolicy,
        limits: Tensor,
        state_scale: Tensor,
        seed: int,
    ) -> None:
        super().__init__()
        self.cost, self.V, self.g, self.policy = cost, V, g, policy
        self.register_buffer("limits", limits)
        self.register_buffer("state_scale", state_scale)
        self.seed = seed

    def forward(self, x: Tensor) -> Tensor:
        return (self.policy(x - self.cost.setpoint) + self.cost.steady_input).clamp(*self.limits)
