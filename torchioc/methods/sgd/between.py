"""States between the runs, and the drift there.

In many dimensions the runs are thin curves. The HJB equation on them alone leaves the slope of Q across them
open, and the optimal input depends on that slope. The drift is far easier to learn than Q, since each sample
shows all n of its components, and with it the equation can be asked for at any state.
"""

import torch
from torch import Tensor, nn

from torchioc.bases import MLP, Basis, Context
from torchioc.linalg import Randomness, least_squares, positive
from torchioc.methods.sgd.objective import Batch
from torchioc.problem import Problem

_MOST_STRETCH = 3.0
_OUTPUT_SIZE = 4.0  # of the network per unit of state, which suits the learning rate


class DriftNetwork(nn.Module):
    """f as a perceptron that vanishes at the origin. It starts as the linear model of `sample`."""

    unit: Tensor

    def __init__(self, problem: Problem, sample: Batch, drift: Tensor) -> None:
        super().__init__()
        scale, weight = problem.state_scale, sample["size"].rsqrt()[:, None]
        self.network = _shaped_like(problem.value_basis, len(scale)).build(
            Context("input", scale, problem.demos.state_names, problem.seed)
        )
        squares = ((sample["velocity"].square() + drift.square()) * weight.square()).mean(0)
        self.register_buffer("unit", positive((len(scale) * squares).sqrt()))
        linear = least_squares(sample["x"] / scale * weight, _OUTPUT_SIZE * drift / self.unit * weight)
        with torch.no_grad():
            self.network.skip.weight.copy_(linear.T)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)[:, 1:] * (self.unit / _OUTPUT_SIZE)

    def misses(self, batch: Batch, drift: Tensor) -> Tensor:
        return (((self(batch["x"]) - drift) / self.unit).square().sum(1) / batch["size"]).mean()


def _shaped_like(basis: Basis, outputs: int) -> MLP:
    if isinstance(basis, MLP):
        return MLP(basis.width, basis.depth, basis.activation, outputs)
    return MLP(features=outputs)


class Mixer:
    """Turns each state of a batch toward another one by up to a right angle, within the data's range."""

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self.problem = problem
        self.low, self.high = x.min(0).values, x.max(0).values

    @torch.no_grad()
    def columns(self, batch: Batch, random: Randomness) -> Batch:
        """The mixed states with their size, and with g and a given f there, as further columns."""
        x, size = batch["x"], batch["size"]
        other = random.order(len(x))
        sine = (2 * random.uniform(len(x), 1) - 1).to(x)
        stretch = (size / size[other]).sqrt().clamp(max=_MOST_STRETCH)[:, None]
        mixed = ((1 - sine.square()).sqrt() * x + sine * stretch * x[other]).clamp(self.low, self.high)
        functions = {
            "size": self.problem.size,
            "g": self.problem.g if "g" in batch else None,
            "f": self.problem.f,
        }
        exact = mixed.to(self.problem.state_scale)
        known = {f"mixed_{name}": of(exact).to(x) for name, of in functions.items() if of is not None}
        return known | {"mixed_x": mixed}
