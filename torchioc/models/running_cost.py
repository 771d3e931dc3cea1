"""The recovered running cost, in the user's coordinates."""

from torch import Tensor, nn

from torchioc.models.functions import Expansion, input_cost


class Cost(nn.Module):
    """Q(x) + uᵀRu with x measured from the setpoint and u from the steady input.

    Takes x (..., n) and u (..., m) and returns (...,). Its negative is a reward.
    """

    R: Tensor
    setpoint: Tensor
    steady_input: Tensor

    def __init__(self, Q: Expansion, R: Tensor, setpoint: Tensor, steady_input: Tensor) -> None:
        super().__init__()
        self.Q = Q
        self.register_buffer("R", R)
        self.register_buffer("setpoint", setpoint)
        self.register_buffer("steady_input", steady_input)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        state, effort = x.to(self.R.dtype) - self.setpoint, u.to(self.R.dtype) - self.steady_input
        return self.Q(state) + input_cost(self.R, effort)
