"""Policy matching on a user's own model and batches of (x, u), which come in any units."""

import math
from typing import Any

import torch
from torch import Tensor

from torchioc.errors import DataError
from torchioc.methods.sgd.conditions import FLOOR
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.dynamics import greedy_input
from torchioc.numerics.linalg import positive
from torchioc.optimality.hjb import policy_features


def states_and_inputs(model: BaseCostModel, batch: Any) -> tuple[Tensor, Tensor]:
    """x (N, n) and u (N, m) in the model's dtype, from a batch with any leading axes."""
    R, n = model.input_weight.mask, len(model.state_scale)
    if not (isinstance(batch, list | tuple) and len(batch) == 2 and all(map(torch.is_tensor, batch))):
        raise DataError(
            "A batch must be a pair of tensors (x, u). Use TensorDataset(x, u) or DemonstrationData."
        )
    x, u = batch
    u = u[..., None] if len(R) == 1 and u.shape == x.shape[:-1] else u
    if x.shape[-1:] != (n,) or u.shape != (*x.shape[:-1], len(R)):
        raise DataError(
            f"The batch has x {tuple(x.shape)} and u {tuple(u.shape)}, but the model has {n} states and "
            f"{len(R)} inputs. Give x (batch, {n}) and u (batch, {len(R)})."
        )
    return x.reshape(-1, n).to(R.dtype), u.reshape(-1, len(R)).to(R.dtype)


def policy_square(model: BaseCostModel, x: Tensor, u: Tensor) -> Tensor:
    """The mean square of the policy's relative residual. A discrete plant needs no search for its input."""
    y, g = model.g.leverage(x, u)
    return ((greedy_input(model.R, g, model.V.gradient(y)) - u) * _weights(x, u)).square().sum()


@torch.no_grad()
def weight_units(model: BaseCostModel, x: Tensor, u: Tensor) -> Tensor:
    """The size of each entry of W_V at which all features would share the inputs alike."""
    features = torch.linalg.inv_ex(2 * model.R).inverse @ policy_features(model.V.basis, model.g, x, u)
    effects = (features * _weights(x, u)[..., None]).flatten(0, 1).norm(dim=0)
    return torch.where(effects > 0, 1 / (effects * math.sqrt(len(effects))), 0)


def _weights(x: Tensor, u: Tensor) -> Tensor:
    """(N, m), which give `u` a norm of 1. Each input counts alike, and so do large and small states."""
    rows = ((x / positive(x.abs().amax(0))).square().mean(1, keepdim=True) + FLOOR).rsqrt()
    return rows / (positive((u * rows).norm(dim=0)) * math.sqrt(u.shape[1]))
