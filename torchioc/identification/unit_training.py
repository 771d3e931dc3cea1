"""Where to put the units of a flexible field. Random ones cover a plane, but not a space of many states."""

import numpy as np
import torch
from torch import Tensor

from torchioc.identification.fields import Rows, Units

_MOST_BLOCKS = 6000  # means over blocks keep what the samples know, at a fraction of the work
_LONGEST_BLOCK = 10  # samples; a field hardly bends along so few
_ITERATIONS = 150  # of L-BFGS in all; the units need only lie about right, as their weights are refitted
# Priors on the weights, in normalised units. Decay on both layers leaves only the units that are needed.
_INNER_SPREAD, _OUTER_SPREAD = 2.0, 0.2


@torch.inference_mode(False)
@torch.enable_grad()
def trained(units: Units, rows: Rows) -> Units:
    """By L-BFGS on the hidden layer, with the outer weights solved for at each step."""
    x, targets, weights = _blocks(rows)
    inner, bias = (
        torch.tensor(values, device="cpu", requires_grad=True) for values in (units.inner, units.bias)
    )
    hidden = torch.arange(sum(inner.shape), device="cpu") >= len(inner)
    variance = [float(targets.square().mean())]

    def loss() -> Tensor:
        optimiser.zero_grad()
        features = torch.cat([x, torch.tanh(x @ inner + bias) - torch.tanh(bias)], 1) * weights
        with torch.no_grad():
            gram = features.T @ features
            ridge = variance[0] / _OUTER_SPREAD**2 * hidden + 1e-10 * gram.diagonal() + 1e-30
            outer = torch.linalg.solve(gram + ridge.diag(), features.T @ targets)
        left = (features @ outer - targets).square().sum()
        prior = (outer[hidden] / _OUTER_SPREAD).square().sum() + (inner / _INNER_SPREAD).square().sum()
        total = (left / variance[0] + prior) / targets.numel()
        total.backward()
        variance.append(float(left.detach()) / targets.numel() + 1e-12)
        return total

    for _ in range(3):  # the noise is known only once the fit is good
        optimiser = torch.optim.LBFGS(
            [inner, bias], max_iter=_ITERATIONS // 3, history_size=20, line_search_fn="strong_wolfe"
        )
        loss()
        variance[0] = variance[-1]
        optimiser.step(loss)
    return Units(inner.detach().numpy(), bias.detach().numpy())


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
