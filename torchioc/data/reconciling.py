"""Under a known policy, each input is one more measurement of the state."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchioc.data.trajectories import Trajectories
from torchioc.linalg import TINY

_REACH = 25  # samples
_MOST_SLOPES = 400_000  # larger records have little noise left to lose


def reconciled(
    record: Trajectories, policy: Callable[[Tensor], Tensor], std: Callable[[Tensor], Tensor]
) -> Trajectories:
    """The likeliest states and inputs near the smoothed `record` that obey u = policy(x), to first order.

    `std` gives the noise of cat([x, u], 1) before smoothing. A difference that it cannot explain, as at an
    input limit, is left as it is.
    """
    x, u, n = record.x, record.u, record.n_states
    if record.held or x.numel() * record.n_inputs > _MOST_SLOPES:
        return record
    # Smoothing spreads the noise, and a correction that changed quickly would add to the states' rates.
    variance = avg_pool1d(
        std(torch.cat([x, u], 1)).square().T, 2 * _REACH + 1, 1, _REACH, count_include_pad=False
    )
    x_std, u_std = variance.T.sqrt().tensor_split([n], 1)
    greedy = policy(x)
    shifts = 1e-3 * x_std.diag_embed()
    slopes = torch.stack([1e3 * (policy(x + shift) - greedy) for shift in shifts.unbind(1)], -1)
    covariance = slopes @ slopes.mT
    covariance += (u_std.square() + 1e-9 * covariance.diagonal(dim1=1, dim2=2) + TINY).diag_embed()
    pull = torch.linalg.solve(covariance, u - greedy)
    surprise = (pull * (u - greedy)).mean(1, keepdim=True)
    if surprise.median() > 0.5:
        return record
    pull = (pull / (1 + surprise.square())).nan_to_num(0, 0, 0)
    return record.with_values(x + x_std * (pull[:, None] @ slopes)[:, 0], u - u_std.square() * pull)
