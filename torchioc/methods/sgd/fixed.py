"""Policy matching with fixed bases: ‖u + ½R⁻¹gᵀ∇σ_VᵀW_V‖ on features that are computed and whitened once."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from torchioc.linalg import eye, positive, symmetric, triangle
from torchioc.methods.sgd.gauss_newton import LeastSquares, improve
from torchioc.methods.sgd.objective import Batch, Objective, Phase, Rows, root
from torchioc.methods.sgd.sgd_method import SGD
from torchioc.nn.functions import CholeskyWeight, Expansion, Policy
from torchioc.nn.input_dynamics import ConstantInput
from torchioc.optimality.policy_rows import scaled_whitener
from torchioc.problem import Estimate, Problem

_STEPS = 100
_MOST_VALUES = 1 << 24
_MOST_COLUMNS = 1000  # up to this many, any number of samples is reduced to a triangle
_SMALL_ERROR = 1e-5


class FixedObjective(Objective):
    """R acts on inputs divided by their range, and W_V is held in coordinates that whiten gᵀ∇σ_V."""

    tolerance = 1e-10

    def __init__(self, problem: Problem, settings: SGD) -> None:
        super().__init__()
        self.problem = problem
        steps = _STEPS if settings.steps is None else settings.steps
        self.phases = [Phase("policy", steps), Phase("finish", settings.finish_steps)]
        u, pushes = _reduced_samples(problem)
        unit = positive(u.square().mean().sqrt())
        axes = scaled_whitener(triangle([pushes.flatten(0, 1)]))
        axes = axes if axes.shape[1] else pushes.new_zeros(len(axes), 1)
        self.axes = axes * unit
        self.rows = Rows({"u": u / unit, "pushes": pushes @ axes}, torch.ones_like(u[:, 0]), settings.dtype)
        self.validation = self.rows.columns
        self.R = CholeskyWeight(eye(u.shape[1], u), problem.diagonal)
        self.coordinates = nn.Parameter(u.new_zeros(axes.shape[1]))
        self.to(settings.dtype)

    def trained(self, stage: str) -> list[nn.Parameter]:
        return [self.coordinates, *self.R.parameters()]

    def error(self, batch: Batch, stage: str) -> Tensor:
        return root(_misses(batch, torch.linalg.inv_ex(self.R()).inverse, self.coordinates).square().sum())

    def least_squares(self, batch: Batch) -> LeastSquares:
        """The misses as a function of the `trained` parameters."""
        count, pushes = len(self.coordinates), -0.5 / math.sqrt(batch["u"].numel()) * batch["pushes"]

        def inverse(entries: Tensor) -> Tensor:
            values = {name: entries.view_as(parameter) for name, parameter in self.R.named_parameters()}
            return torch.linalg.inv_ex(torch.func.functional_call(self.R, values, ())).inverse

        def jacobian(point: Tensor) -> Tensor:
            coordinates, entries = point[:count], point[count:]
            blocks = [inverse(entries) @ pushes]
            if len(entries):
                slopes = torch.func.jacrev(inverse)(entries)
                blocks.append(torch.einsum("ni,ijk->njk", pushes @ coordinates, slopes))
            return torch.cat(blocks, 2).flatten(0, 1)

        return LeastSquares(lambda point: _misses(batch, inverse(point[count:]), point[:count]), jacobian)

    @torch.no_grad()
    def shortfall(self, tolerance: float) -> str:
        # Noise keeps the error above any tolerance, so the test is whether one more step would gain much.
        batch = {name: column.to(self.coordinates) for name, column in self.validation.items()}
        error = float(self.error(batch, "finish"))
        if error <= max(tolerance, _SMALL_ERROR):
            return ""
        problem = self.least_squares(batch)
        point = improve(problem, parameters_to_vector(self.trained("finish")), 1e-10)[0]
        if problem.residuals(point).norm() > 0.9 * error:
            return ""
        return f"The policy's error, {error:.2g}, was still falling at the last step. Raise finish_steps."

    @torch.no_grad()
    def policy(self) -> Policy:
        problem, scale = self.problem, self.problem.input_scale
        R = symmetric(self.R().to(scale)) / (scale * scale[:, None])
        return Policy(R, Expansion(problem.value_basis, self.axes @ self.coordinates.to(scale)), problem.g)

    def estimate(self) -> Estimate:
        """Q is left at zero: it is chosen afterwards, among all the costs that give this policy."""
        policy, basis = self.policy(), self.problem.cost_basis
        Q = Expansion(basis, torch.zeros_like(basis(self.problem.state_scale)))
        return Estimate(policy.R, policy.V, Q, policy.g)


def _misses(batch: Batch, R_inverse: Tensor, coordinates: Tensor) -> Tensor:
    u = batch["u"]
    greedy = -0.5 * (batch["pushes"] @ coordinates) @ R_inverse
    return (greedy - u).flatten() / math.sqrt(u.numel())


def _reduced_samples(problem: Problem) -> tuple[Tensor, Tensor]:
    """Weighted inputs (N, m) and gᵀ∇σ_V (N, m, L) with the same squared misses as the samples.

    A miss is linear in its row, so the rows of a triangular factor can stand for any number of samples.
    """
    basis, n, m = problem.value_basis, len(problem.state_scale), len(problem.input_scale)
    width = m * (basis(problem.state_scale).shape[-1] + 1)

    def pushes(x: Tensor) -> Tensor:
        return torch.stack([basis.along(x, g) for g in (problem.g(x) * problem.input_scale).unbind(-1)], 1)

    def rows(source: Problem, linear: bool) -> Iterator[Tensor]:
        for x, u in source.sample_chunks(n + m if linear else width):
            row = torch.cat([u / problem.input_scale, x if linear else pushes(x).flatten(1)], 1)
            yield row * problem.size(x).rsqrt()[:, None]

    if isinstance(problem.g, ConstantInput) and getattr(basis, "quadratic", False):
        table = _mixed(triangle(rows(problem, linear=True)))
        return table[:, :m], pushes(table[:, m:])
    if width <= min(_MOST_COLUMNS, len(problem.rows)):
        table = _mixed(triangle(rows(problem, linear=False)))
    else:
        table = torch.cat(list(rows(problem.thinned(max(_MOST_VALUES // width, 2 * width // m**2)), False)))
    return table[:, :m], table[:, m:].unflatten(1, (m, -1))


def _mixed(factor: Tensor) -> Tensor:
    """The rows turned by a cosine transform, so that each carries a like share and any batch is typical."""
    index = torch.arange(len(factor), dtype=factor.dtype, device=factor.device) + 0.5
    return math.sqrt(2) * torch.cos(math.pi / len(factor) * index * index[:, None]) @ factor
