"""A network for the drift, so that the HJB equation can be asked for between the runs.

In many dimensions the runs are thin curves. The HJB equation on them alone leaves the slope of Q across them
open, and the optimal input depends on that slope. The drift is far easier to learn than Q, since each sample
shows all n of its components, and with it the equation can be asked for at any state.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchioc.bases import MLP, Context
from torchioc.data.windows import WindowPlan
from torchioc.identification.feedback import FeedbackProblem
from torchioc.methods.sgd.minibatches import MOST_ROWS, Batch, LossTerm, SampleSplit, converted, split_by_run
from torchioc.models.tensor_module import TensorModule
from torchioc.numerics.linalg import least_squares, positive, r_factor, ratio, spread_evenly

_OUTPUT_SIZE = 4.0  # of the network per unit of state, which suits the learning rate
_READOUT_ROWS = 50_000  # enough to average the noise of a log, and about a second for the largest network
_RIDGE_PASSES = 3  # the ridge follows from the error, which hardly depends on it
CUTOFF = 1e-5  # weaker directions of the hidden units are lost in float32


class DriftNetwork(TensorModule, LossTerm):
    """f as a perceptron that vanishes at the origin, in the shape of σ_V. It starts as a linear model."""

    def __init__(self, problem: FeedbackProblem, dtype: torch.dtype) -> None:
        super().__init__()
        self.samples, self.seed, scale = drift_samples(problem, dtype), problem.seed, problem.state_scale
        like = problem.value_basis if isinstance(problem.value_basis, MLP) else MLP()
        context = Context("input", scale, problem.state_names, problem.seed)
        self.network = MLP(like.width, like.depth, like.activation, len(scale)).build(context)
        rows = self._sample(scale)
        squares = ((rows["velocity"].square() + rows["drift"].square()) / rows["size"][:, None]).mean(0)
        self.unit = positive((len(scale) * squares).sqrt())
        states, outputs = self._weighed(rows["x"] / scale, rows).chunk(2, 1)
        self.network.skip.weight.copy_(least_squares(states, outputs).T)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)[:, 1:] * (self.unit / _OUTPUT_SIZE)

    def validation(self) -> Batch:
        return self.samples.validation.fixed(0)

    def squares(self, batch: Batch) -> dict[str, Tensor]:
        residuals = (self(batch["x"]) - batch["drift"]) / self.unit
        return {"drift": (residuals.square().sum(1) / batch["size"]).mean()}

    def solve_readout(self, penalty: float) -> None:
        """The last layer that minimises error + penalty·‖readout‖². With few states that is enough."""
        rows, network, n = self._sample(self.unit), self.network, len(self.unit)
        features, targets = r_factor([self._weighed(network.units(rows["x"]), rows)]).tensor_split([-n], 1)
        gram, penalised, error = features.T @ features, torch.ones_like(features[0]), 1e-3
        penalised[-n:] = CUTOFF
        for _ in range(_RIDGE_PASSES):
            ridge = 2 * penalty * error * _OUTPUT_SIZE**2 + CUTOFF**2
            weights = torch.linalg.solve_ex(gram + (ridge * penalised).diag(), features.T @ targets).result
            error = float((features @ weights - targets).norm()) / _OUTPUT_SIZE
        network.readout.weight.copy_(weights[:-n].T)
        network.skip.weight.copy_(weights[-n:].T)

    def _sample(self, like: Tensor) -> Batch:
        pool = self.samples.training
        return converted(pool.fixed(self.seed, min(len(pool.cumulative), _READOUT_ROWS)), like)

    def _weighed(self, features: Tensor, rows: Batch) -> Tensor:
        """The rows of a regression of the network's outputs on `features`."""
        return (
            torch.cat([features, _OUTPUT_SIZE * rows["drift"] / self.unit], 1)
            / rows["size"].double().sqrt()[:, None]
        )


def unexplained(network: MLP, x: Tensor, u: Tensor) -> float:
    """The share of the inputs `u` that no readout of the network's hidden units gives."""
    features, u = network.units(x).double(), u.double()
    return ratio(features @ least_squares(features, u, CUTOFF) - u, u)


def drift_samples(problem: FeedbackProblem, dtype: torch.dtype) -> SampleSplit:
    """x' − g(x)u at every sample, since the first ones of a run are often its largest."""
    plan, record = problem.windows, problem.windows.record
    rows, first = (
        spread_evenly(part, MOST_ROWS) for part in _covered(plan, record.held or problem.errors.noisy)
    )
    x = record.x[rows]
    if problem.errors.noisy:
        # Centred differences would hold the disturbance that made the state, and be biased by it.
        velocity = (record.x[rows + 1] - x) / (record.t[rows + 1] - record.t[rows])[:, None]
    elif record.held:
        velocity = replace(plan, starts=rows).velocities()[1]
    else:
        stencils = first[:, None] + torch.arange(plan.steps + 1, device=rows.device)
        velocity = torch.zeros_like(x)
        for weights, samples in zip(_slopes(record.t[stencils], rows - first).T, stencils.T, strict=True):
            velocity += weights[:, None] * record.x[samples]
    u = record.u[rows]
    driven = torch.cat(list(map(problem.g.apply_to, x.split(4096), u.split(4096))))
    columns = {"x": x, "drift": velocity - driven, "velocity": velocity, "size": problem.size(x)}
    return split_by_run(problem, record, rows, converted(columns, dtype))


def _covered(plan: WindowPlan, by_steps: bool) -> tuple[Tensor, Tensor]:
    """The samples within the windows, and the first sample of the most central panel around each."""
    starts, reach = plan.starts.sort().values, plan.span * plan.steps
    opens = torch.cat([torch.ones_like(starts[:1], dtype=torch.bool), starts.diff() > reach])
    low, high = starts[opens], starts[opens.roll(-1)] + reach
    counts = high - low + (not by_steps)  # the last sample has no step of its own
    segment = torch.repeat_interleave(counts)
    rows = torch.arange(len(segment), device=starts.device) + (low - counts.cumsum(0) + counts)[segment]
    return rows, (rows - plan.steps // 2).clamp(low[segment], high[segment] - plan.steps)


def _slopes(times: Tensor, node: Tensor) -> Tensor:
    """Finite-difference weights (R, J) on the `times` (R, J), for the derivative at each row's `node`."""
    gaps = times[:, :, None] - times[:, None, :]
    products = torch.where(gaps == 0, 1, gaps / gaps[:, -1:, :1]).prod(-1)
    ahead = times.gather(1, node[:, None]) - times
    weights = torch.where(ahead == 0, 0, products.gather(1, node[:, None]) / products / ahead)
    return weights.scatter(1, node[:, None], -weights.sum(1, keepdim=True))
