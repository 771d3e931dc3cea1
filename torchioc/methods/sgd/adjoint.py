"""Policy matching by Pontryagin's conditions: along an optimal run, ∇V is the costate λ that Q implies.

    λ' = ρλ − ∇Q − Aᵀλ,    2Ru + gᵀλ = 0,    with A = ∂(f + gu)/∂x

V is usually far more intricate than Q, and the errors of its network would pass into Q. Adding Kᵀ times the
second equation to the first, for the expert's linear gain K, makes the recursion stable backward in time.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchioc.forward.derivatives import jacobians
from torchioc.identification.feedback import FeedbackProblem
from torchioc.methods.sgd.minibatches import MOST_VALUES, Batch, LossTerm, converted, split_by_group
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.linalg import Randomness, eye, least_squares
from torchioc.numerics.tolerances import ROUNDOFF
from torchioc.optimality.pontryagin import costate_recursion

_MOST_NODES = 101  # of a run: twenty of the fastest time constants, or more
_FEWEST_NODES, _FEWEST_RUNS = 21, 24
_TURN = 0.2  # the fastest pole times the step, at which Simpson's rule errs by a few parts in 1e5
_MOST_GROWTH = 1e3  # of the recursion, beyond which float32 does not hold it
_CHUNK_RUNS, _HEAD_RUNS = 64, 8  # at a time; the head holds n slopes of every feature at each node
_SAMPLES_PER_RUN = 64  # of batch_size


class CostateTerm(LossTerm):
    """The inputs of whole `runs`, against those that the costate of `model` gives."""

    def __init__(self, model: BaseCostModel, runs: Batch) -> None:
        index = torch.arange(len(runs["x"]), device=runs["x"].device)
        self.model, self.samples = model, split_by_group(runs, torch.ones_like(runs["x"][:, 0, 0]), index)

    def batches(self, random: Randomness, count: int, size: int) -> list[Batch]:
        return super().batches(random, count, max(size // _SAMPLES_PER_RUN, 2))

    def validation(self) -> Batch:
        return self.samples.validation.columns

    def squares(self, batch: Batch) -> dict[str, Tensor]:
        residuals = adjoint_residuals(self.model, batch) / self.model.input_weight.get_buffer("unit")
        return {"costate": residuals.square().sum(-1).mean()}


@torch.no_grad()
def adjoint_runs(problem: FeedbackProblem, f: Callable[[Tensor], Tensor], dtype: torch.dtype) -> Batch | None:
    """A row for each run, from its start. None unless the runs are optimal motions on an even clock."""
    record, rows, scale = problem.demos, problem.rows, problem.state_scale
    if problem.errors.noisy or record.held or not problem.windows.record.u.equal(record.u):
        return None
    x, u = problem.samples(2000)
    K = -least_squares(x, u).T
    speed = float(torch.linalg.eigvals(_closed_loop(problem, f, K, 0 * x[:1], 0 * u[:1])[0]).abs().max())
    opens = torch.cat([rows[:1] >= 0, (rows.diff() > 1) | (record.t[rows].diff() <= 0)]).nonzero()[:, 0]
    lengths, step = opens.diff(append=opens.new_tensor([len(rows)])), float(record.t.diff().median())
    typical = int(lengths.median())
    stride = max(min(int(_TURN / max(speed * step, ROUNDOFF)), typical // _MOST_NODES), 1)
    count = min((typical - 1) // (2 * stride) * 2 + 1, _MOST_NODES)
    nodes = rows[opens[lengths >= typical]][:, None] + stride * torch.arange(count, device=rows.device)
    nodes = nodes[((record.t[nodes].diff() / (stride * step) - 1).abs() < 1e-3).all(1)]
    if (
        count < _FEWEST_NODES
        or len(nodes) < _FEWEST_RUNS
        or nodes.numel() * len(scale) ** 2 > 4 * MOST_VALUES
    ):
        return None
    parts = []
    for chunk in nodes.split(_CHUNK_RUNS):
        part = _runs(problem, f, K, record.x[chunk], record.u[chunk], stride * step)
        if part is None:
            return None
        parts.append(converted(part, dtype))
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _runs(
    problem: FeedbackProblem, f: Callable[[Tensor], Tensor], K: Tensor, x: Tensor, u: Tensor, h: float
) -> Batch | None:
    """What the recursion needs of runs with the step `h`, or None if it would grow too much."""
    scale, n = problem.state_scale, x.shape[-1]
    A = _closed_loop(problem, f, K, x.flatten(0, 1), u.flatten(0, 1)).view(*x.shape, n).mT
    first, middle, last = A[:, :-2:2], A[:, 1::2], A[:, 2::2]
    # The transitions over one step and over two, by the Magnus expansion to fourth order.
    half = h / 12 * (5 * first + 8 * middle - last) + h**2 / 12 * (first @ middle - middle @ first)
    whole = h / 3 * (first + 4 * middle + last) + h**2 / 3 * (first @ last - last @ first)
    half, whole = torch.linalg.matrix_exp(half.contiguous()), torch.linalg.matrix_exp(whole.contiguous())
    free = costate_recursion(whole, torch.zeros_like(whole), eye(n, x).expand(len(x), n, n))
    if not (free * scale[:, None] / scale).abs().max() < _MOST_GROWTH:
        return None
    weights = problem.size(x[:, ::2]).rsqrt()[..., None] * problem.input_scale
    g = problem.g(x[:, ::2]).mT * weights[..., None]
    return {
        "x": x,
        "u": u,
        "gain": K.expand(len(x), *K.shape),
        "half": 4 * half,
        "whole": whole,
        "third": x.new_full((len(x), 1, 1, 1), h / 3),
        "weights": weights,
        "input_scale": problem.input_scale.expand(len(x), 1, -1),
        "weighted_g": g,
        "free": torch.linalg.qr((g @ free).flatten(1, 2)).Q,  # what the unknown last λ can explain
    }


def _closed_loop(
    problem: FeedbackProblem, f: Callable[[Tensor], Tensor], K: Tensor, x: Tensor, u: Tensor
) -> Tensor:
    """A − gK − ρI at each sample."""
    with torch.inference_mode(False), torch.enable_grad():
        states = x.clone().requires_grad_()
        A = jacobians(f(states) + problem.g.apply_to(states, u.clone()), states)[0]
    return A - problem.g(x) @ K - problem.discount * eye(x.shape[1], x)


def adjoint_residuals(model: BaseCostModel, runs: Batch) -> Tensor:
    """u + ½R⁻¹gᵀλ over the root of the state's size, at every second node: (runs, K + 1, m)."""
    R = model.R
    effort = 2 * runs["u"] @ R
    return _residuals(runs, R, model.Q.gradient(runs["x"])[..., None], effort[..., None])[..., 0]


def adjoint_rows(model: BaseCostModel, runs: Batch, unit: Tensor) -> Iterator[Tensor]:
    """The same in inputs of that `unit`, as rows [features, target] of a regression for W_Q."""
    R, basis = model.R, model.Q.basis
    for start in range(0, len(runs["x"]), _HEAD_RUNS):
        part = {name: column[start : start + _HEAD_RUNS].to(R) for name, column in runs.items()}
        slopes = pad(basis.jacobian(part["x"]).mT, (0, 1))
        efforts = pad(-2 * (part["u"] @ R)[..., None], (slopes.shape[-1] - 1, 0))
        yield (_residuals(part, R, slopes, efforts) / unit.to(R)[:, None]).flatten(0, 2)


def _residuals(runs: Batch, R: Tensor, slopes: Tensor, efforts: Tensor) -> Tensor:
    """(runs, K + 1, m, columns), for columns of ∇Q and of 2Ru, in both of which the residuals are linear."""
    slopes = slopes - runs["gain"].mT[:, None] @ efforts
    sources = runs["third"] * (
        slopes[:, :-2:2] + runs["half"] @ slopes[:, 1::2] + runs["whole"] @ slopes[:, 2::2]
    )
    costates = costate_recursion(runs["whole"], sources, torch.zeros_like(sources[:, 0]))
    rows = efforts[:, ::2] * runs["weights"][..., None] + runs["weighted_g"] @ costates
    rows = rows - (runs["free"] @ (runs["free"].mT @ rows.flatten(1, 2))).view_as(rows)
    return torch.linalg.inv_ex(2 * R).inverse @ (rows / runs["input_scale"][..., None])
