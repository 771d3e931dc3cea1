"""From a first cost to the state that the updates start in, for each of the two algorithms."""

import torch
from torch import Tensor

from torchioc.bases import Context, Polynomial
from torchioc.data.windows import WindowPlan
from torchioc.errors import DataError
from torchioc.forward.policy_iteration import BellmanRows
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.learner.polynomials import nested_polynomials
from torchioc.identification.least_squares import cross_validate
from torchioc.methods.paper.iterates import ModelFreeIterate, WeightIterate, as_array
from torchioc.methods.paper.policy_features import FORWARD_TOLERANCE, PolicyFeatures
from torchioc.methods.paper.restarts import FirstCost
from torchioc.models.dynamics import ConstantInput, ExpandedInput, InputDynamics
from torchioc.models.functions import input_cost
from torchioc.numerics.linalg import eye, least_squares
from torchioc.numerics.tolerances import LOG_RESOLUTION
from torchioc.optimality.hjb import evaluate_policy, policy_features

_MOST_PRODUCTS = 3000  # finding the independent ones costs their cube
_MOST_WINDOWS = 8000  # for the first V, which is only a start
_NUISANCE_TERMS = 220  # a cubic in nine states


def known_start(problem: FeedbackProblem, x: Tensor, first: FirstCost) -> tuple[WeightIterate, InputDynamics]:
    """Algorithm 2, at the samples `x`. By default V is what the expert's motion costs under `first`.

    The part of V that g hides is never updated, so its start matters.
    """
    Q, R, W_V = first
    products = policy_features(problem.value_basis, problem.g, x, x.new_zeros(len(x), len(R)))
    if W_V is None:
        W_V = evaluate_policy(
            problem,
            problem.value_basis,
            problem.motion(problem.windows.thinned(_MOST_WINDOWS), products.shape[-1]),
            lambda motion: motion.mean(input_cost(Q, motion.x) + input_cost(R, motion.u)),
            LOG_RESOLUTION,
        )
    return WeightIterate(*map(as_array, (products, eye(len(R), R), R, W_V))), problem.g


class ModelFreeStart:
    """Algorithm 1, at the samples `x`: one forward solve on the learner's record.

    Of `problem.g` only σ_g is read. A call gives the first iterate, and the g that it implies.
    """

    def __init__(self, problem: FeedbackProblem, learner: WindowPlan, x: Tensor) -> None:
        self.constant, scale = isinstance(problem.g, ConstantInput), problem.state_scale
        if isinstance(problem.g, ExpandedInput):
            form = problem.g.reweighted(scale.new_zeros(0))
        else:
            one = Polynomial(0).build(Context("input", scale, problem.demos.state_names))
            form = ExpandedInput(one, scale.new_zeros(0), 0 * scale)
        count = len(form.sigma(scale)) * len(problem.value_basis(scale))
        if count > _MOST_PRODUCTS:
            raise DataError(
                f'σ_g∇σ_V has {count:,} entries, and method="paper" with a learner takes {_MOST_PRODUCTS:,}. '
                'Use smaller bases, or method="auto".'
            )
        self.features = PolicyFeatures(form, problem.value_basis, problem.random_states(count + 200))
        self.rows = BellmanRows(learner, problem.value_basis, self.features, problem.discount, problem.floor)
        self.tables = self.features.products(x), self.features(x), self.features.table

    def __call__(self, first: FirstCost) -> tuple[WeightIterate, InputDynamics]:
        Q, R, W_V = first
        if W_V is not None:
            raise DataError(
                "With a learner, W_V comes from the forward solve. Give Paper(Q=..., R=...) instead."
            )
        try:
            W_V = self.rows.solve(
                lambda x: input_cost(Q, x), R, self.rows.guesses(), FORWARD_TOLERANCE, 60
            ).W_V
        except DataError as error:
            raise DataError(
                f'The forward solve of method="paper" failed. {error} Or use method="auto".'
            ) from error
        W_g = self.features.W_g(R, W_V, self._greedy_gain(R, W_V))
        g = ConstantInput(W_g.T) if self.constant else self.features.g.reweighted(W_g)
        K = 0.5 * torch.linalg.solve(R, W_g @ self.features.W_u(W_V))
        return ModelFreeIterate(*map(as_array, (*self.tables, K, R, W_V))), g

    def _greedy_gain(self, R: Tensor, W_V: Tensor) -> Tensor:
        """K from V' = h(x) + 2(Kσ_u)ᵀRu, with h a free polynomial.

        Policy iteration takes h from the Bellman equation. Where σ_V misses part of the learner's value
        function, that part leaks into its K, and from there into every later update.
        """
        rows = self.rows
        inputs, rates = (
            rows.weights * rows.with_features(2 * rows.u @ R),
            rows.weights * (rows.rates @ W_V)[:, None],
        )
        choices = nested_polynomials(rows.x[:, 0], min(_NUISANCE_TERMS, len(rates) // 8))
        own = rows.with_features(rows.features)[:, : len(rates) // 8]
        fits = (
            cross_validate(inputs, rates, rows.weights * torch.cat([rows.mean(h(rows.x)), own], 1))
            for h in choices
        )
        fit = min(fits, key=lambda fit: float(fit.held_out.norm()))
        return least_squares(fit.factor, fit.projections[0]).view(len(R), -1)
