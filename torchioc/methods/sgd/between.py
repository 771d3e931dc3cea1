"""States between the runs, and the drift there.

In many dimensions the runs are thin curves. The HJB equation on them alone leaves the slope of Q across them
open, and the optimal input depends on that slope. The drift is far easier to learn than Q, since each sample
shows all n of its components, and with it the equation can be asked for at any state.
"""

import torch
from torch import Tensor, nn

from torchioc.bases import MLP, Context
from torchioc.identification.feedback import FeedbackProblem
from torchioc.methods.sgd.minibatches import Batch, drift_samples
from torchioc.numerics.linalg import Randomness, least_squares, positive, r_factor, ratio

_OUTPUT_SIZE = 4.0  # of the network per unit of state, which suits the learning rate
_READOUT_ROWS = 50_000  # enough to average the noise of a log, and about a second for the largest network
_RIDGE_PASSES = 3  # the ridge follows from the error, which hardly depends on it
_CUTOFF = 1e-5  # weaker directions of the hidden units are lost in float32


class DriftNetwork(nn.Module):
    """f as a perceptron that vanishes at the origin, in the shape of σ_V. It starts as a linear model."""

    unit: Tensor

    def __init__(self, problem: FeedbackProblem, dtype: torch.dtype) -> None:
        super().__init__()
        self.samples, self.seed, scale = drift_samples(problem, dtype), problem.seed, problem.state_scale
        like = problem.value_basis if isinstance(problem.value_basis, MLP) else MLP()
        context = Context("input", scale, problem.state_names, problem.seed)
        self.network = MLP(like.width, like.depth, like.activation, len(scale)).build(context)
        rows = self._sample(scale)
        squares = ((rows["velocity"].square() + rows["drift"].square()) / rows["size"][:, None]).mean(0)
        self.register_buffer("unit", positive((len(scale) * squares).sqrt()))
        states, outputs = self._weighed(rows["x"] / scale, rows).chunk(2, 1)
        self.network.skip.weight.copy_(least_squares(states, outputs).T)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)[:, 1:] * (self.unit / _OUTPUT_SIZE)

    def misses(self, batch: Batch) -> Tensor:
        return (((self(batch["x"]) - batch["drift"]) / self.unit).square().sum(1) / batch["size"]).mean()

    def solve_readout(self, penalty: float) -> None:
        """The last layer that minimises error + penalty·‖readout‖². With few states that is enough."""
        rows, network, n = self._sample(self.unit), self.network, len(self.unit)
        features, targets = r_factor([self._weighed(network.units(rows["x"]), rows)]).tensor_split([-n], 1)
        gram, penalised, error = features.T @ features, torch.ones_like(features[0]), 1e-3
        penalised[-n:] = _CUTOFF
        for _ in range(_RIDGE_PASSES):
            ridge = 2 * penalty * error * _OUTPUT_SIZE**2 + _CUTOFF**2
            weights = torch.linalg.solve_ex(gram + (ridge * penalised).diag(), features.T @ targets).result
            error = float((features @ weights - targets).norm()) / _OUTPUT_SIZE
        network.readout.weight.copy_(weights[:-n].T)
        network.skip.weight.copy_(weights[-n:].T)

    def _sample(self, like: Tensor) -> Batch:
        ladder = self.samples.training.ladder
        (rows,) = self.samples.training.draw(
            Randomness(self.seed, ladder.device), 1, min(len(ladder), _READOUT_ROWS)
        )
        return {name: column.to(like) for name, column in rows.items()}

    def _weighed(self, features: Tensor, rows: Batch) -> Tensor:
        """The rows of a regression of the network's outputs on `features`."""
        return (
            torch.cat([features, _OUTPUT_SIZE * rows["drift"] / self.unit], 1)
            / rows["size"].double().sqrt()[:, None]
        )


def unexplained(network: MLP, x: Tensor, u: Tensor) -> float:
    """The share of the inputs `u` that no readout of the network's hidden units gives."""
    features, u = network.units(x).double(), u.double()
    return ratio(features @ least_squares(features, u, _CUTOFF) - u, u)


def mixed_states(x: Tensor, time: Tensor, random: Randomness) -> Tensor:
    """Each state turned by up to a right angle toward one as far into its run, within the range of all.

    On a linear plant that gives the states of runs from other starts, which is where the cost will be used.
    """
    shuffled = random.order(len(x))
    order = shuffled[time[shuffled].argsort(stable=True)]
    other, sine = order.roll(1)[order.argsort()], (2 * random.uniform(len(x), 1) - 1).to(x)
    return ((1 - sine.square()).sqrt() * x + sine * x[other]).clamp(x.amin(0), x.amax(0))
