"""A cost as a weighted sum of named terms."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchioc.data.arrays import as_finite
from torchioc.data.checks import check_output
from torchioc.errors import DataError, check_choice

Term = Callable[..., Tensor]


class Terms(nn.Module):
    """Σ_k Σ_i w_i·term_i(x_k, u_k, c_k) + Σ_j w_j·terminal_j(x_N, c_N), with weights w ≥ 0.

    A term takes x (N, n), u (N, m) and the context c (N, k), in your own coordinates, and returns (N,). It is
    written in torch operations. Without a context, c is None. The parameters of a term that is an `nn.Module`
    are parameters of the cost, and so is `weight`, the vector of all weights in the order of `names`.

    Args:
        running: The terms of every step, by name.
        terminal: The terms of the last state, by name. They take x and c.
        weights: By name. One that is left out is 1. Gradients reach a tensor that is given here.

    >>> cost = Terms({"effort": lambda x, u, c: u.square().sum(-1)}, weights={"effort": 3})
    >>> cost(torch.zeros(1, 2), torch.tensor([[2.0]])).tolist()
    [12.0]
    """

    def __init__(
        self,
        running: Mapping[str, Term],
        terminal: Mapping[str, Term] | None = None,
        weights: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.running, self.terminal = _named(running, "The terms"), _named(terminal or {}, "terminal")
        if not self.running:
            raise DataError("Terms needs at least one running term, such as the effort.")
        if shared := sorted(self.running.keys() & self.terminal.keys()):
            raise DataError(f"{shared[0]!r} names a running and a terminal term. Give each its own name.")
        self.names = [*self.running, *self.terminal]
        owners = (getattr(term, "__self__", term) for term in (self.running | self.terminal).values())
        self.parts = nn.ModuleList(owner for owner in owners if isinstance(owner, nn.Module))
        if not isinstance(weights, Mapping | None):
            raise DataError(f"weights must be a dict by name, such as {{{self.names[0]!r}: 2.0}}.")
        values = dict.fromkeys(self.names, 1.0) | {
            name: self._checked_weight(name, value) for name, value in (weights or {}).items()
        }
        self.weight = nn.Parameter(torch.tensor(list(values.values()), dtype=torch.float64, device="cpu"))
        self.tied = {name: w for name, w in (weights or {}).items() if getattr(w, "requires_grad", False)}
        self.shared = nn.ParameterList(w for w in self.tied.values() if isinstance(w, nn.Parameter))

    def _checked_weight(self, name: str, value: Any) -> float:
        check_choice("A name in weights", name, self.names)
        weight = as_finite(value, f"The weight of {name!r}")
        if weight.numel() != 1 or weight < 0:
            raise DataError(f"The weight of {name!r} is {value}. Give one number, zero or more.")
        return float(weight)

    @property
    def vector(self) -> Tensor:
        """All weights (P,), with gradients to `weight` or to the tensors that were given."""
        pairs = zip(self.names, self.weight, strict=True)
        return torch.stack([self.tied.get(name, own).to(own).reshape(()) for name, own in pairs])

    @property
    def weights(self) -> dict[str, float]:
        return dict(zip(self.names, self.vector.tolist(), strict=True))

    def forward(self, x: Tensor, u: Tensor | None, c: Tensor | None = None, weighted: bool = True) -> Tensor:
        """A step's cost (...,), or a last state's if `u` is None. Unless `weighted`, each term (..., P)."""
        signals, count = (x, c) if u is None else (x, u, c), x.shape[:-1].numel()
        flat = [
            part if part is None else part.expand(*x.shape[:-1], -1).reshape(count, part.shape[-1])
            for part in signals
        ]
        paid, zero = self.terminal if u is None else self.running, x.new_zeros(count)
        columns = [_value(name, paid[name], flat) if name in paid else zero for name in self.names]
        values = torch.stack(columns, -1).to(x).view(*x.shape[:-1], len(columns))
        return values @ self.vector.to(x) if weighted else values

    @torch.inference_mode(False)
    @torch.enable_grad()
    def check(self, x: Tensor, u: Tensor, c: Tensor | None, run: Tensor | None = None) -> None:
        """That each term is finite and differentiable at these samples. `run` (N,) has the run of each."""
        x, u = x.detach().clone().requires_grad_(), u.detach().clone().requires_grad_()
        for name, term in (self.running | self.terminal).items():
            value = _value(name, term, [x, u, c] if name in self.running else [x, c])
            if not value.isfinite().all():
                row = int((~value.isfinite()).int().argmax())
                raise DataError(
                    f"The term {name!r} is NaN or infinite"
                    + ("" if run is None else f" in run {int(run[row])}")
                    + f", at the state {x[row].tolist()}. Make it finite there."
                )
            if not value.requires_grad:
                raise DataError(
                    f"The term {name!r} has no gradient in x or u. Write it in torch operations, without "
                    "detach or NumPy."
                )

    def own_parameters(self) -> dict[str, Tensor]:
        """The trainable parameters of the terms themselves, by their names in this module."""
        return {name: p for name, p in self.parts.named_parameters("parts") if p.requires_grad}

    def split_parameters(self, flat: Tensor) -> dict[str, Tensor]:
        """One vector as `own_parameters`, for `torch.func.functional_call`."""
        own = self.own_parameters()
        parts = flat.split([p.numel() for p in own.values()])
        return {name: part.view(p.shape) for (name, p), part in zip(own.items(), parts, strict=True)}

    def fitted(self, weights: Tensor, parameters: Tensor | None = None) -> "Terms":
        """A copy on the device and in the dtype of `weights` (P,), with these flat `own_parameters`."""
        result = Terms(*copy.deepcopy((self.running, self.terminal))).to(weights)
        values = {} if parameters is None else result.split_parameters(parameters)
        result.load_state_dict({"weight": weights, **values}, strict=False)
        return result

    def extra_repr(self) -> str:
        return " + ".join(f"{weight:.4g}·{name}" for name, weight in self.weights.items())


def _named(terms: Any, what: str) -> dict[str, Term]:
    if not isinstance(terms, Mapping) or not all(isinstance(name, str) for name in terms):
        raise DataError(f'{what} must be a dict of functions by name, such as {{"effort": effort}}.')
    for name, term in terms.items():
        if not callable(term):
            raise DataError(f"The term {name!r} is a {type(term).__name__}. Give a function or an nn.Module.")
    return dict(terms)


def _value(name: str, term: Term, signals: list[Any]) -> Tensor:
    x, c = signals[0], signals[-1]
    try:
        value = term(*signals)
    except (RuntimeError, TypeError, ValueError, IndexError, AttributeError) as error:
        arguments = "x, u, c" if len(signals) == 3 else "x, c"
        shapes = ", ".join("None" if part is None else str(tuple(part.shape)) for part in signals)
        raise DataError(
            f"The term {name!r} failed on ({arguments}) of shapes {shapes}: {error}. "
            + ("If it needs a context, pass one." if c is None else "Check its arguments and their sizes.")
        ) from error
    check_output(value, f"The term {name!r}", x, (len(x),))
    return value
