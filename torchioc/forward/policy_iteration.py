"""Off-policy policy iteration on the windows of one record. No policy is ever applied to the plant."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchioc.bases import Basis
from torchioc.data.windows import WindowPlan
from torchioc.errors import DataError
from torchioc.forward.riccati import lqr
from torchioc.models.functions import Expansion, input_cost
from torchioc.numerics.linalg import eye, least_squares, positive, ratio, singular_directions, spread_evenly

Function = Callable[[Tensor], Tensor]

_PANELS = 8000  # windows; every iteration refits them all
_UNEXCITED = 1e-7  # a singular value of the scaled rows, as a share of the largest
_NEGATIVE = 1e-3  # of V's largest value on states of one size; less is put down to rounding and the basis


@dataclass(frozen=True)
class LearnedPolicy:
    """u = −Kσ_u(x), and its value V = W_Vᵀσ_V(x). Calling it maps (..., n) to (..., m).

    `residual` is the share of the running cost that the Bellman equation leaves unexplained. Where it is
    not small, the bases do not span the solution or the record is noisy.
    """

    K: Tensor
    V: Expansion = field(repr=False)
    policy_basis: Function = field(repr=False)
    iterations: int
    residual: float

    @property
    def W_V(self) -> Tensor:
        return self.V.weights

    def __call__(self, x: Tensor) -> Tensor:
        return -self.policy_basis(x) @ self.K.T


class BellmanRows:
    """ρV − V' − 2μ⁺ᵀR(u − μ) = Q + μᵀRμ, averaged over each window: linear in V and in the next policy μ⁺."""

    def __init__(
        self, plan: WindowPlan, value_basis: Basis, policy_basis: Function, discount: float, floor: float
    ) -> None:
        self.value_basis, self.policy_basis, self.discount = value_basis, policy_basis, discount
        self.scale = positive(plan.record.x.abs().amax(0))
        self.input_scale = positive(plan.record.u.abs().amax(0))
        unknowns = len(value_basis(self.scale)) + len(policy_basis(self.scale)) * len(self.input_scale)
        if len(plan) < 2 * unknowns:
            raise DataError(
                f"The record makes {len(plan)} windows, and the {unknowns} weights of the value function and "
                "the policy need twice their number. Record for longer, or use bases with fewer terms."
            )
        parts = list(plan.thinned(max(_PANELS, 4 * unknowns * plan.span)).chunks(len(self.scale)))
        self.x, self.u = torch.cat([part.x for part in parts]), torch.cat([part.u for part in parts])
        self.nodes = torch.cat([part.weights for part in parts])
        sizes = self.mean((self.x / self.scale).square().sum(-1)) + floor**2
        # What the bases miss of a smooth problem grows at least as ‖x‖³.
        self.weights = sizes[:, None] ** -1.5
        self.rates = torch.cat([part.rate(value_basis) for part in parts])
        self.velocities = torch.cat([part.rate(lambda x: x) for part in parts])
        self.decreases = discount * self.mean(value_basis(self.x)) - self.rates
        self.features = policy_basis(self.x)

    def mean(self, values: Tensor) -> Tensor:
        return torch.einsum("wj,wj...->w...", self.nodes, values)

    def with_features(self, u: Tensor) -> Tensor:
        """The mean of u ⊗ σ_u, (W, m·L_u), for inputs at the nodes."""
        return ((self.nodes[..., None] * u).mT @ self.features).flatten(1)

    def solve(
        self, Q: Function, R: Tensor, first_policies: Iterable[Function], tolerance: float, iterations: int
    ) -> LearnedPolicy:
        """Iterate from each of `first_policies` in turn, until one leads to a stabilising solution."""
        self._check_rank()
        failure = "No first policy that stabilises the plant could be found in the record. Give first_policy."
        for first in first_policies:
            try:
                return self._iterate(self.mean(Q(self.x)), R, first(self.x), tolerance, iterations)
            except DataError as error:
                failure = str(error)
        raise DataError(failure)

    def guesses(self) -> Iterable[Function]:
        """Policies that may stabilise: the regulator of a linear fit, and the record's own feedback."""
        n, m = len(self.scale), len(self.input_scale)
        x, u = self.mean(self.x) / self.scale, self.mean(self.u) / self.input_scale
        weights = self.weights ** (1 / 3)
        model = least_squares(weights * torch.cat([x, u], 1), weights * self.velocities / self.scale).T
        try:
            gains = [lqr(model[:, :n], model[:, n:], eye(n, x), eye(m, x))[0]]
        except DataError:
            gains = []
        for K in [*gains, -least_squares(x, u).T]:
            yield (K.T * self.input_scale / -self.scale[:, None]).__rmatmul__

    def _check_rank(self) -> None:
        # An input that is a function of the state gives rows that depend on σ_u ⊗ σ_u, whatever the policy.
        u, features = (self.u / self.input_scale).flatten(0, 1), self.features.flatten(0, 1)
        probing = (u - features @ least_squares(features, u)).view_as(self.u)
        peaks = u.view_as(self.u).abs().amax(-1, True).expand_as(self.u)
        sizes = torch.cat([self.decreases, self.with_features(peaks)], 1)
        rows = torch.cat([self.decreases, self.with_features(probing)], 1)
        strengths = singular_directions(self.weights * rows / positive((self.weights * sizes).norm(dim=0)))[0]
        rank = int((strengths > _UNEXCITED * strengths[-1]).sum())
        if rank < len(strengths):
            raise DataError(
                f"The record determines only {rank} of the {len(strengths)} weights of V and "
                "the policy. Add a probing signal to every input, start from more states, and leave "
                "repeated terms out of the bases."
            )

    def _iterate(
        self, Q: Tensor, R: Tensor, inputs: Tensor, tolerance: float, iterations: int
    ) -> LearnedPolicy:
        terms, change = self.decreases.shape[1], float("inf")
        for count in range(1, iterations + 1):
            rows = self.weights * torch.cat(
                [self.decreases, 2 * self.with_features((self.u - inputs) @ R)], 1
            )
            costs = self.weights * (Q + self.mean(input_cost(R, inputs)))[:, None]
            if not (rows.isfinite().all() and costs.isfinite().all()):
                break
            solution = least_squares(rows, costs)
            K = solution[terms:].view(len(R), -1)
            previous, inputs = inputs, -self.features @ K.T
            change = ratio((inputs - previous) / self.input_scale, inputs / self.input_scale)
            if change < tolerance:
                V = Expansion(self.value_basis, solution[:terms, 0])
                self._check_sign(V)
                return LearnedPolicy(K, V, self.policy_basis, count, ratio(rows @ solution - costs, costs))
        raise DataError(
            f"Policy iteration did not converge: the policy changed by {change:.1e} in the last of up to "
            f"{iterations} iterations. Start from a stabilising policy, probe more strongly, or "
            "use richer bases."
        )

    def _check_sign(self, V: Expansion) -> None:
        """The equation's other solutions, which do not stabilise, have a V that is negative somewhere."""
        x = spread_evenly(self.x[:, 0], 2000)
        values = V(x) / positive((x / self.scale).square().sum(-1))
        if values.min() < -_NEGATIVE * values.max():
            raise DataError(
                "Policy iteration reached a V that is negative in places, so its policy does not "
                "stabilise the plant. Start from a policy that does, with a Q that is nowhere negative."
            )
