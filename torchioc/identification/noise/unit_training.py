"""Where to put the units of a flexible field. Random ones cover a plane, but not a space of many states."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchioc.identification.noise.fields import Rows, Units

_MOST_BLOCKS = 6000  # means over blocks keep what the samples know, at a fraction of the work
_LONGEST_BLOCK = 10  # samples; a field hardly bends along so few
_ITERATIONS = 60  # of L-BFGS for each number of units
_KEPT = 0.75  # the share of the units that each round of pruning leaves
_PRICE = 4.0  # of a weight, in deviance: twice Akaike's, since a unit that may bend anywhere fits more noise
_SPREAD = 2.0  # of the prior on the weights of both layers, in normalised units


class _Network(NamedTuple):
    hidden: Tensor  # (n + 1, L): the inner weights, then the biases
    variance: float  # of what it leaves of the targets
    worth: Tensor  # (L,), by how much that would grow without each unit


@torch.inference_mode(False)
def trained(units: Units, rows: Rows) -> Units:
    """`units` moved to where the field bends, and pruned for as long as that loses only noise."""
    x, targets, weights = _blocks(rows)
    hidden = torch.from_numpy(np.vstack([units.inner, units.bias]))
    network = _Network(hidden, float(targets.square().mean()), hidden[0])
    for _ in range(2):  # the noise is known only once the fit is good
        network = _descended(network.hidden, network.variance, x, targets, weights)

    def deviance(network: _Network) -> float:
        count = len(network.worth) * (len(hidden) + targets.shape[1])
        return targets.numel() * math.log(network.variance) + _PRICE * count

    best = network
    while kept := int(_KEPT * len(network.worth)):
        strongest = network.worth.topk(kept).indices
        network = _descended(network.hidden[:, strongest], network.variance, x, targets, weights)
        if deviance(network) > deviance(best):
            break
        best = network
    return Units(best.hidden[:-1].numpy(), best.hidden[-1].numpy(), fitted=True)


@torch.enable_grad()
def _descended(start: Tensor, variance: float, x: Tensor, targets: Tensor, weights: Tensor) -> _Network:
    """By L-BFGS on the hidden layer, with the outer weights solved for at each step."""
    hidden, n = start.clone().requires_grad_(), x.shape[1]
    bends = torch.arange(n + hidden.shape[1], device="cpu") >= n
    optimiser = torch.optim.LBFGS(
        [hidden], max_iter=_ITERATIONS, history_size=20, line_search_fn="strong_wolfe"
    )

    def solved() -> tuple[Tensor, Tensor, Tensor]:
        """The squared residual, the outer weights, and the matrix of their normal equations."""
        features = torch.cat([x, torch.tanh(x @ hidden[:-1] + hidden[-1]) - hidden[-1].tanh()], 1) * weights
        with torch.no_grad():
            gram = features.T @ features
            gram += (variance / _SPREAD**2 * bends + 1e-10 * gram.diagonal() + 1e-30).diag()
            outer = torch.linalg.solve(gram, features.T @ targets)
        return (features @ outer - targets).square().sum(), outer[n:], gram

    def loss() -> Tensor:
        optimiser.zero_grad()
        left, outer, _ = solved()
        total = left / variance + (outer.square().sum() + hidden[:-1].square().sum()) / _SPREAD**2
        total.backward()
        return total

    optimiser.step(loss)
    left, outer, gram = solved()
    worth = outer.square().sum(1) / torch.linalg.inv(gram).diagonal()[n:]
    return _Network(hidden.detach(), float(left.detach()) / targets.numel() + 1e-12, worth)


def _blocks(rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    """The mean state of each block, its weighted mean target beside its channel's size, and the weight."""
    size = int(np.clip(np.count_nonzero(rows.factor) // _MOST_BLOCKS + 1, 1, _LONGEST_BLOCK))
    present = np.flatnonzero(rows.factor)
    blocks = present[: len(present) // size * size].reshape(-1, size)
    # A block that spans two runs has no mean state.
    spans = blocks[:, -1] - blocks[:, 0]
    jumps = np.linalg.norm(np.diff(rows.states[blocks], axis=1), axis=2).max(1, initial=0)
    blocks = blocks[(spans <= np.median(spans)) & (jumps <= 10 * np.quantile(jumps, 0.9))]
    rates = rows.filter.residuals.values.T[blocks] / rows.factor[blocks, None]
    targets = (rates + rows.field(rows.states)[blocks]).mean(1)
    spreads = (rows.filter.pivots / np.median(rows.filter.pivots, 1, keepdims=True)).mean(0)[blocks].mean(1)
    weights = np.maximum(spreads, 0.1 * spreads.mean())[:, None] ** -0.5
    weights /= np.sqrt(np.square(weights).mean())
    targets *= weights / (np.sqrt(np.square(targets).mean(0)) + 1e-300)
    return torch.from_numpy(rows.states[blocks].mean(1)), torch.from_numpy(targets), torch.from_numpy(weights)
