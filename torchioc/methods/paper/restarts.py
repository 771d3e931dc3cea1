"""The first cost, the test that sends the method back to its start, and the cost that it then starts from."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchioc.bases import Polynomial
from torchioc.data.checks import as_vector, as_weight
from torchioc.errors import DataError
from torchioc.identification.feedback import FeedbackProblem
from torchioc.models.functions import Expansion
from torchioc.numerics.linalg import Randomness, positive
from torchioc.numerics.tolerances import ROUNDOFF


class FirstCost(NamedTuple):
    Q: Tensor
    R: Tensor
    W_V: Tensor | None = None


def first_guess(problem: FeedbackProblem, Q: Any, R: Any, W_V: Any) -> FirstCost:
    """Those that are None weigh each signal by its range."""
    states, inputs = problem.state_scale, problem.input_scale
    R = inputs.pow(-2).diag() if R is None else as_weight(R, "R", len(inputs), True).to(states)
    level = (R.diagonal() * inputs**2).mean()
    Q = level * states.pow(-2).diag() if Q is None else as_weight(Q, "Q", len(states)).to(states)
    if _least_share(torch.linalg.eigvalsh(Q * states * states[:, None])) < -ROUNDOFF:
        raise DataError("Paper's Q is not positive semidefinite. Give a first cost that is nowhere negative.")
    if problem.diagonal and not R.equal(R.diagonal().diag()):
        raise DataError('With structure="diagonal", the R of Paper must be diagonal too.')
    terms = len(problem.value_basis(states))
    return FirstCost(Q, R, None if W_V is None else as_vector(W_V, "W_V", terms, states.device))


def random_guess(problem: FeedbackProblem, random: Randomness) -> FirstCost:
    scales = problem.state_scale, problem.input_scale
    Q, R = ((random.normal(len(scale)).exp() / scale**2).diag() for scale in scales)
    return FirstCost(Q * (random.normal(1) - 1).exp(), R)


def lowest_share(problem: FeedbackProblem, function: Expansion) -> float:
    """The least value of `function` as a share of the largest, among states of one size."""
    basis, scale = function.basis, problem.state_scale
    if isinstance(basis, Polynomial) and basis.quadratic:
        return _least_share(torch.linalg.eigvalsh(basis.matrix(function.weights) * scale * scale[:, None]))
    x = torch.cat([problem.random_states(2000), problem.samples(2000)[0]])
    return _least_share(function(x) / problem.size(x))


def _least_share(values: Tensor) -> float:
    return float(values.min() / positive(values.abs().max()))
