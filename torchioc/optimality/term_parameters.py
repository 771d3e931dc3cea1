"""The parameters of named terms that best satisfy the Pontryagin rows, by variable projection."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchioc.forward.control_problem import WeightedCost
from torchioc.forward.derivatives import gradient
from torchioc.models.terms import Terms
from torchioc.numerics.least_squares import minimise_residuals
from torchioc.numerics.linalg import Randomness, least_squares, positive, singular_directions
from torchioc.numerics.tolerances import LOG_RESOLUTION
from torchioc.optimality.plan_costs import PRECISION
from torchioc.optimality.pontryagin import CostateRows, term_gradients
from torchioc.optimality.replans import parameter_gradients
from torchioc.optimality.term_costs import MOST_DENSE, TermCosts

_STARTS = 4  # the given parameters, then random multiples of them, until the rows are met
_TRIALS = 80  # a few parameters take under ten, and a small network all of them
_ADAM_STEPS, _RATE, _LBFGS_STEPS = 400, 0.03, 1200


def fit_parameters(rows: Sequence[CostateRows]) -> Terms:
    """The problems' terms with the fitted parameters. Their weights are still to be found."""
    problems = [each.problem for each in rows]
    terms = cast(Terms, problems[0].terms)
    for search in [_trained] * problems[0].has_network + [_least_residual] * _is_dense(terms):
        start = parameters_to_vector(terms.own_parameters().values()).detach()
        terms = terms.fitted(terms.vector.detach(), search(rows, TermCosts.of(problems, terms), start))
    return terms


def _is_dense(terms: Terms) -> bool:
    return 0 < sum(map(torch.numel, terms.own_parameters().values())) <= MOST_DENSE


def _least_residual(rows: Sequence[CostateRows], costs: TermCosts, start: Tensor) -> Tensor:
    """Levenberg-Marquardt on the parameters alone, with the best weights at a fixed effort for each."""
    start = start.to(costs.linear)
    steps, base = costs.with_parameters().steps, costs.weighted(costs.neutral())

    n = rows[0].grid.n
    inputs = torch.cat([each.problem.w[:, n:] for each in rows])
    inputs = (inputs - inputs.mean(0)) / len(inputs)

    def solved(z: Tensor) -> tuple[Tensor, Tensor, WeightedCost]:
        """The residuals, the columns that the weights can use, and the cost."""
        cost = replace(base, parameters=start + steps * z)
        gradients = [term_gradients(each.problem, cost) @ costs.linear for each in rows]
        columns = torch.cat(list(map(CostateRows.project, rows, gradients)))
        # Along the inputs' own variation, which terms that cancel each other cannot fake.
        effort = torch.einsum("kpj,kp->j", torch.cat(gradients)[:, n:], inputs)
        c, free = effort / positive(effort @ effort), singular_directions(effort[None])[1][:, :-1]
        c = c - free @ least_squares(columns @ free, columns @ c[:, None])[:, 0]
        return columns @ c, columns @ free, replace(cost, weights=costs.linear @ c)

    def jacobian(z: Tensor) -> Tensor:
        _, free, cost = solved(z)
        slopes = torch.cat(
            [each.project(parameter_gradients(each.grid, each.problem.w, cost)) for each in rows]
        )
        return (slopes - free @ least_squares(free, slopes)) * steps

    random, found = Randomness(costs.problem.seed, start.device), []
    for attempt in range(1 if costs.problem.has_network else _STARTS):
        z = start * (bool(attempt) * random.normal(len(start)) / 2).expm1() / steps
        size = float(solved(z)[0].square().sum())
        if (
            size < PRECISION**2 and not attempt
        ):  # as under a term with no weight, whose parameters would drift
            return start
        z = minimise_residuals(
            lambda z: solved(z)[0], jacobian, z, size, _TRIALS, tolerance=LOG_RESOLUTION
        ).point
        found.append((float(solved(z)[0].norm().nan_to_num(torch.inf)), z))
        agrees = any(abs(other - found[-1][0]) < LOG_RESOLUTION**0.5 * other for other, _ in found[:-1])
        if agrees or found[-1][0] < PRECISION:
            break
    # An equal residual may be a mirror image, such as a negative width, so the first is preferred.
    least = min(residual for residual, _ in found)
    return start + steps * next(z for residual, z in found if residual <= 1.01 * least)


@torch.enable_grad()
def _trained(rows: Sequence[CostateRows], costs: TermCosts, start: Tensor) -> Tensor:
    """Minimises the rows' residual over the cost's gradient in the inputs, which cannot cancel.

    Adam leaves the plateau of an untrained network, where second-order steps stall. L-BFGS finishes one
    that is too large for a dense Jacobian.
    """
    parameters, logarithms = start.clone().requires_grad_(), torch.zeros_like(costs.effort).requires_grad_()
    base = costs.weighted(costs.neutral())

    def squares(each: CostateRows, cost: WeightedCost) -> Tensor:
        w = each.problem.w.clone().requires_grad_()
        slope = gradient(each.grid.terms(w, cost) @ cost.weights, w, create_graph=True)
        return torch.stack([each.project(slope).square().sum(), slope[:, each.grid.n :].square().sum()])

    def loss() -> Tensor:
        parameters.grad = logarithms.grad = None
        cost = replace(
            base,
            weights=costs.linear @ logarithms.exp().where(costs.bounded, logarithms),
            parameters=parameters,
        )
        residual, effort = torch.stack(list(map(partial(squares, cost=cost), rows))).sum(0)
        value = (residual / effort).log()
        value.backward(inputs=[parameters, logarithms])
        return value

    adam = torch.optim.Adam([parameters, logarithms], lr=_RATE)
    for _ in range(_ADAM_STEPS):
        loss()
        adam.step()
    if len(start) > MOST_DENSE:
        torch.optim.LBFGS(
            [parameters, logarithms], max_iter=_LBFGS_STEPS, history_size=50, line_search_fn="strong_wolfe"
        ).step(loss)
    return parameters.detach() if parameters.isfinite().all() else start
