"""Newton's method on the collocation equations of one mesh.

Each step solves a linear-quadratic problem. The states inside each interval are eliminated, all intervals in
one batch, and a Riccati sweep joins the intervals. Its Cholesky factors exist only where the problem is
convex, so a run that converges is a local minimum and not merely a stationary path.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.forward.collocation import LocalModel, Path, Problem
from torchioc.forward.radau import STAGES, Mesh, still_to_come
from torchioc.numerics.linalg import eye, symmetric

_ITERATIONS = 60  # a start that needs more does better from a nearer one
_BACKTRACKS = 12  # a shorter step could not arrive within those iterations
# So near a minimum the full step is safe, and the merit function would only reject it for its curvature.
_NEAR = 0.02


class _Step(NamedTuple):
    x: Tensor
    u: Tensor
    costate: Tensor
    convex: Tensor


def minimise(problem: Problem, mesh: Mesh, guess: Path, tolerance: float) -> tuple[Path, Tensor]:
    """The improved paths, and which of them (runs,) ended with a Newton step below `tolerance`."""
    result = Path(*(part.clone() for part in guess))
    converged = torch.zeros_like(guess.start[:, 0], dtype=torch.bool)
    active = torch.arange(len(converged), device=converged.device)
    for _ in range(_ITERATIONS):
        path = result.select(active)
        cost, defect = problem.cost_and_defect(mesh, path)
        step = _descent_step(problem, mesh, path, defect)
        size = torch.maximum(problem.relative(mesh, step.x, path.x), problem.relative(mesh, step.u, path.u))
        size = size.amax(1).where(step.convex, torch.inf)
        length = _step_length(problem, mesh, path, step, cost, defect, trusted=size < _NEAR)
        result.assign(active, _moved(path, step, length))
        converged[active] = size < tolerance
        active = active[~converged[active] & (length > 0)]
        if not len(active):
            break
    return result, converged


def _moved(path: Path, step: _Step, length: Tensor) -> Path:
    length = length[:, None, None, None]
    costate = path.costate.lerp(step.costate, length)
    return Path(path.start, path.x + length * step.x, path.u + length * step.u, costate)


def _step_length(
    problem: Problem, mesh: Mesh, path: Path, step: _Step, cost: Tensor, defect: Tensor, trusted: Tensor
) -> Tensor:
    """The longest of 1, ½, ¼, ... that lowers the cost plus a penalty on the defects; 0 if none does."""
    penalty = 1.5 * still_to_come(step.costate.abs().amax(2))[:, :, None] * mesh.weights[..., None]
    merit = cost + (penalty * defect.abs()).sum((1, 2, 3))
    length = torch.ones_like(cost)
    pending = (~trusted).nonzero()[:, 0]
    for _ in range(_BACKTRACKS):
        if not len(pending):
            break
        cost, defect = problem.cost_and_defect(mesh, _moved(path, step, length).select(pending))
        trial = cost + (penalty[pending] * defect.abs()).sum((1, 2, 3))
        pending = pending[~(trial <= merit[pending] + 1e-13 * merit[pending].abs())]
        length[pending] /= 2
    return length.index_fill(0, pending, 0.0)


def _descent_step(problem: Problem, mesh: Mesh, path: Path, defect: Tensor) -> _Step:
    """Newton's step where that leads to a minimum, and elsewhere the step of a convex model."""
    model = problem.local_model(mesh, path)
    step = _solve_local_model(problem, mesh, path, defect, model)
    runs = (~step.convex).nonzero()[:, 0]
    if len(runs):
        model = LocalModel(*(part[runs] for part in model))
        curvature, axes = torch.linalg.eigh(model.hessian_xx.nan_to_num(0.0, 0.0, 0.0))
        model = model._replace(
            hessian_xx=axes * curvature.clamp_min(0).unsqueeze(-2) @ axes.mT,
            hessian_xu=torch.zeros_like(model.hessian_xu),
        )
        safe = _solve_local_model(problem, mesh, path.select(runs), defect[runs], model)
        step.x[runs], step.u[runs], step.costate[runs] = safe.x, safe.u, safe.costate
    return step


def _solve_local_model(problem: Problem, mesh: Mesh, path: Path, defect: Tensor, model: LocalModel) -> _Step:
    weights = mesh.weights[..., None]
    factors, response = _interval_responses(mesh, defect, model)
    form = _interval_costs(problem, mesh, path, model, response)
    z, end_costates, convex = _sweep(problem, path, form, response[:, :, -1])
    x = (response @ z[:, :, None, :, None])[..., 0]
    u = z[..., : STAGES * len(problem.R)].reshape(path.u.shape)
    curvature = model.hessian_xx @ x[..., None] + model.hessian_xu @ u[..., None]
    force = weights * (model.cost_gradient + curvature[..., 0])
    force[:, :, -1] += end_costates
    multipliers = torch.linalg.lu_solve(*factors, force.flatten(2)[..., None], adjoint=True)
    return _Step(x, u, multipliers.reshape(x.shape) / weights, convex)


def _interval_responses(
    mesh: Mesh, defect: Tensor, model: LocalModel
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """The linearised dynamics of each interval, factored, and the change of its states, (runs, N, s, n, ·).

    That change is linear in z = (the changes of the interval's inputs, the change of its first state, 1).
    """
    runs, intervals, s, n, m = model.B.shape
    identity = eye(n, defect)
    slopes = mesh.differentiation[:, :, None, :, None] * identity[:, None]
    dynamics = slopes[:, :, :, 1:].repeat(runs, 1, 1, 1, 1, 1)
    _blocks(dynamics).sub_(model.A)
    drive = defect.new_zeros(runs, intervals, s, n, s * m + n + 1)
    _blocks(drive[..., : s * m].unflatten(-1, (s, m))).copy_(model.B)
    drive[..., s * m : -1] = -slopes[:, :, :, 0]
    drive[..., -1] = defect
    lu, pivots, _ = torch.linalg.lu_factor_ex(dynamics.view(runs, intervals, s * n, s * n))
    response = torch.linalg.lu_solve(lu, pivots, drive.flatten(2, 3))
    return (lu, pivots), response.contiguous().unflatten(2, (s, n))


def _interval_costs(problem: Problem, mesh: Mesh, path: Path, model: LocalModel, response: Tensor) -> Tensor:
    """The matrix M of each interval's cost ½zᵀMz."""
    s, m = path.u.shape[2:]
    weights = mesh.weights[..., None, None]
    # Half of M is gathered, and then added to its transpose.
    pull = model.hessian_xx @ response / 2
    _blocks(pull[..., : s * m].unflatten(-1, (s, m))).add_(model.hessian_xu)
    pull[..., -1] += model.cost_gradient
    half = response.flatten(2, 3).mT @ (weights * pull).flatten(2, 3)
    _blocks(half[..., : s * m, : s * m].unflatten(3, (s, m)).unflatten(2, (s, m))).add_(weights * problem.R)
    half[..., : s * m, -1] += 2 * (weights[..., 0] * path.u @ problem.R).flatten(2)
    return half + half.mT


def _blocks(matrices: Tensor) -> Tensor:
    """A view of the diagonal blocks of (runs, N, s, a, s, b), as (runs, N, s, a, b)."""
    return matrices.diagonal(dim1=2, dim2=4).movedim(-1, 2)


def _sweep(problem: Problem, path: Path, form: Tensor, transition: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each interval's optimal z and the costate at its end, and whether each run's problem is convex."""
    runs, intervals, n, size = transition.shape
    k = size - n - 1
    # With a constant 1 after the state, the affine terms ride along in the same matrices.
    transition = torch.nn.functional.pad(transition, (0, 0, 0, 1))
    transition[..., -1, -1] = 1
    value = form.new_zeros(runs, n + 1, n + 1)
    value[:, :n, :n] = 2 * problem.terminal
    value[:, :n, n] = value[:, n, :n] = 2 * path.x[:, -1, -1] @ problem.terminal
    convex = torch.ones_like(value[:, 0, 0], dtype=torch.bool)
    stages = []
    for i in reversed(range(intervals)):
        total = form[:, i] + transition[:, i].mT @ value @ transition[:, i]
        root, info = torch.linalg.cholesky_ex(total[:, :k, :k])
        convex &= info == 0
        gain = -torch.cholesky_solve(total[:, :k, k:], root)
        stages.append((gain, value))
        value = symmetric(total[:, k:, k:] + total[:, k:, :k] @ gain)
    state = form.new_zeros(runs, n + 1, 1)
    state[:, -1] = 1
    z, costates = [], []
    for i, (gain, value) in enumerate(reversed(stages)):
        z.append(torch.cat([gain @ state, state], 1))
        state = transition[:, i] @ z[-1]
        costates.append(value[:, :n] @ state)
    return torch.stack(z, 1)[..., 0], torch.stack(costates, 1)[..., 0], convex
