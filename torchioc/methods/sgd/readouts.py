"""V, R and Q by regression, where the hidden units of the drift network also give the policy.

With those units fixed, V = zᵀPz + Σ c_j·(log cosh feature j) is linear in P and c, and the policy's equation
is linear in P, c and R. The drift and ∇V are then both linear in the units, so the Q that the HJB equation
implies is a quadratic form in them. The policy leaves open the block of P that g does not reach. That block
is chosen to make the form positive semidefinite, and the form's eigenvectors are the readout of Q.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchioc.methods.sgd.drift_network import CUTOFF
from torchioc.methods.sgd.minibatches import Batch
from torchioc.numerics.linalg import eye, least_squares, pack, r_factor, symmetric, unpack
from torchioc.optimality.hjb import non_negative

_ITERATIONS = 100  # of L-BFGS; by then the negative part is far below the drift's error
_RIDGE = 1e-3  # on c, relative; it keeps nearly straight units from standing in for P. 1e-4 to 1e-2 do alike


def regress_readouts(model: Any, B: Tensor, rows: Batch) -> None:
    """Set a model in training from float64 `rows`: the inputs on the runs, and the drift between them."""
    network, weight = model.V.basis, model.input_weight
    scale, unit = network.state_scale.double(), weight.unit.double()
    directions, bias = network.hidden[0].weight.double(), network.hidden[0].bias.double()
    G, n = B.double() * unit / scale[:, None], len(scale)

    def tilts(z: Tensor) -> Tensor:
        """The slope of each log cosh feature along its own direction."""
        return torch.addmm(bias, z, directions.T).tanh() - bias.tanh()

    z = rows["x"] / scale
    signals = torch.cat([z, rows["u"] / unit, tilts(z)], 1) / rows["size"].sqrt()[:, None]
    R, c, PG = _policy(r_factor([signals]), n, directions @ G, weight.mask)
    z, root_size = rows["between"] / scale, rows["between_size"].sqrt()[:, None]
    signals = torch.cat([z, tilts(z) * c @ directions, rows["drift"] / scale], 1) / root_size
    whitened, singular, axes = torch.linalg.svd(signals, full_matrices=False)
    P, form = _semidefinite(G, R, PG, singular[:, None] * axes, model.discount)
    weight.assign(R)
    _assign(model.V, pad(_root(P), (0, 0, len(directions) * network.depth, 0)), c)
    units = model.Q.basis.units(rows["between"].to(weight.unit)).double() / root_size
    _assign(model.Q, least_squares(units, whitened @ _root(form), CUTOFF), model.discount * c)


def _policy(factor: Tensor, n: int, reach: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """R, c ≥ 0 and PG with 2uR + 2z·PG + (tilts·c)·reach ≈ 0, for the `factor` of [z, u, tilts]."""
    m, identity = len(mask), eye(len(mask), factor)
    u, tilts = factor[n:, n:].tensor_split([m], 1)  # what z, whose coefficients are free, does not explain
    allowed = pack(mask + mask.T + identity) != 0
    changes = unpack(eye(len(allowed), factor)[allowed])  # of R, which are then freed of their trace
    changes = changes - torch.einsum("kii->k", changes)[:, None, None] * identity / m
    of_R = (2 * u @ changes).flatten(1).T
    others = torch.cat([(tilts[:, None] * reach.T).flatten(0, 1), -2 * u.reshape(-1, 1)], 1)
    through_R = least_squares(of_R, others, CUTOFF)
    left = r_factor([others - of_R @ through_R])
    left = torch.cat([left, _RIDGE * left[:, :-1].norm(dim=0).max() * eye(len(left), factor)[:-1]])
    c = non_negative(left[:, :-1], left[:, -1])
    R = identity + torch.tensordot(through_R[:, -1] - through_R[:, :-1] @ c, changes, 1)
    return R, c, -least_squares(factor[:n, :n], factor[:n, n:] @ torch.cat([R, c[:, None] * reach / 2]))


def _semidefinite(
    G: Tensor, R: Tensor, PG: Tensor, signals: Tensor, discount: float
) -> tuple[Tensor, Tensor]:
    """P with this `PG`, and the implied Q as a form, both as near to positive semidefinite as they can be.

    `signals` are z, the slope of the log cosh features and the drift, in whitened coordinates.
    """
    (z, bent, drift), identity, inverse = signals.chunk(3, 1), eye(len(G), G), torch.linalg.pinv(G)
    hidden, steering = identity - G @ inverse, G @ torch.linalg.solve(4 * R, G.T)
    known, free = symmetric((identity + hidden) @ PG @ inverse), identity.clone().requires_grad_()
    size = known.trace() / (G @ inverse).trace()

    def forms() -> tuple[Tensor, Tensor]:
        P = known + size * hidden @ symmetric(free) @ hidden
        slope = 2 * z @ P + bent
        return P, symmetric(slope @ (steering @ slope.T - drift.T) + discount * z @ P @ z.T)

    # On this scale, the default tolerances of L-BFGS lie at the rounding of float32.
    norms = [form.detach().norm() * CUTOFF**0.5 for form in forms()]

    def negative_part() -> Tensor:
        values = [torch.linalg.eigvalsh(form / norm) for form, norm in zip(forms(), norms, strict=True)]
        loss = torch.cat(values).clamp(max=0).square().sum()
        (free.grad,) = torch.autograd.grad(loss, free)
        return loss.detach()

    torch.optim.LBFGS([free], max_iter=_ITERATIONS, line_search_fn="strong_wolfe").step(negative_part)
    return forms()


def _root(form: Tensor) -> Tensor:
    """L with LLᵀ the positive part of `form`, its largest columns first."""
    values, vectors = torch.linalg.eigh(form)
    return (vectors * values.clamp(min=0).sqrt()).flip(1)


def _assign(function: Any, readout: Tensor, c: Tensor) -> None:
    """Become ‖units·readout‖² + Σ c_j·(log cosh feature j), with as many squares as the network has."""
    network, n = function.basis, len(function.basis.state_scale)
    function.unit.copy_(readout.square().sum() / n**2)
    weights = pad(readout, (0, network.features - readout.shape[1])).T / function.unit.sqrt()
    network.readout.weight.copy_(weights[:, :-n])
    network.skip.weight.copy_(weights[:, -n:])
    network.gains.copy_((c / function.unit).sqrt())
