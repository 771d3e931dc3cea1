"""Where to put the units of a flexible field. Random ones cover a plane, but not a space of many states."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchioc.identification.noise.fields import FieldEquations, HiddenUnits
from torchioc.identification.noise.variances import RIDGE
from torchioc.identification.search import early_stopping, minimiser
from torchioc.numerics.tolerances import ROUNDOFF, TINY

_MOST_BLOCKS = 6000  # means over blocks keep what the samples know, at a fraction of the work
_LONGEST_BLOCK = 10  # samples; a field hardly bends along so few
_ITERATIONS = 60  # of L-BFGS for each number of units
_PRICE = 4  # of a weight, in deviance: twice Akaike's, since a unit that may bend anywhere fits more noise
_SPREAD = 2.0  # of the prior on the weights of both layers, in normalised units


@torch.inference_mode(False)
def trained(units: HiddenUnits, rows: FieldEquations) -> HiddenUnits:
    """`units` moved to where the field bends, and pruned for as long as that loses only noise."""
    x, targets, weights = _blocks(rows)

    def pruned(hidden: Tensor) -> Iterator[tuple[float, Tensor]]:
        # The noise is known only once the fit is good.
        hidden, variance, _ = _descended(hidden, float(targets.square().mean()), x, targets, weights)
        while hidden.shape[1]:
            hidden, variance, worth = _descended(hidden, variance, x, targets, weights)
            count = len(worth) * (len(hidden) + targets.shape[1])
            yield targets.numel() * math.log(variance) + _PRICE * count, hidden
            hidden = hidden[:, worth.topk(3 * len(worth) // 4).indices]

    best = early_stopping(pruned(torch.from_numpy(np.vstack([units.inner, units.bias]))), gain=1, patience=1)
    return HiddenUnits(best[:-1].numpy(), best[-1].numpy(), fitted=True)


@torch.enable_grad()
def _descended(
    start: Tensor, variance: float, x: Tensor, targets: Tensor, weights: Tensor
) -> tuple[Tensor, float, Tensor]:
    """Variable projection: L-BFGS on the hidden layer, with the outer weights solved for at each step.

    Returns that layer (n + 1, L) with the biases last, the residual's variance, and each unit's saliency.
    """
    hidden, n = start.clone().requires_grad_(), x.shape[1]
    bends = torch.arange(n + hidden.shape[1], device="cpu") >= n

    def solved() -> tuple[Tensor, Tensor, Tensor]:
        """The squared residual, the outer weights, and the matrix of their normal equations."""
        features = torch.cat([x, torch.tanh(x @ hidden[:-1] + hidden[-1]) - hidden[-1].tanh()], 1) * weights
        gram = features.detach().T @ features.detach()
        gram += (variance / _SPREAD**2 * bends + RIDGE * gram.diagonal() + ROUNDOFF**2).diag()
        outer = torch.linalg.solve(gram, features.detach().T @ targets)
        return (features @ outer - targets).square().sum(), outer[n:], gram

    def loss() -> Tensor:
        left, outer, _ = solved()
        return left / variance + (outer.square().sum() + hidden[:-1].square().sum()) / _SPREAD**2

    minimiser([hidden], loss, _ITERATIONS, memory=20)()
    left, outer, gram = solved()
    saliency = outer.square().sum(1) / torch.linalg.inv(gram).diagonal()[n:]
    return hidden.detach(), float(left.detach()) / targets.numel() + ROUNDOFF, saliency


def _blocks(rows: FieldEquations) -> tuple[Tensor, Tensor, Tensor]:
    """The mean state of each block, its weighted mean target beside its channel's size, and the weight."""
    present, variances = np.flatnonzero(rows.factor), np.square(rows.noise.deviations)
    size = min(len(present) // _MOST_BLOCKS + 1, _LONGEST_BLOCK)
    blocks = present[: len(present) // size * size].reshape(-1, size)
    # A block that spans two runs has no mean state.
    spans = blocks[:, -1] - blocks[:, 0]
    jumps = np.linalg.norm(np.diff(rows.states[blocks], axis=1), axis=2).max(1, initial=0)
    blocks = blocks[(spans <= np.median(spans)) & (jumps <= 10 * np.quantile(jumps, 0.9))]
    rates = rows.noise.residuals.values.T[blocks] / rows.factor[blocks, None]
    targets = (rates + rows.field(rows.states)[blocks]).mean(1)
    spreads = (variances / np.median(variances, 1, keepdims=True)).mean(0)[blocks].mean(1)
    weights = np.maximum(spreads, spreads.mean() / 10)[:, None] ** -0.5
    weights /= np.sqrt(np.square(weights).mean())
    targets *= weights / (np.sqrt(np.square(targets).mean(0)) + TINY)
    return torch.from_numpy(rows.states[blocks].mean(1)), torch.from_numpy(targets), torch.from_numpy(weights)
