"""From a first cost to the state that the updates start in, for each of the two algorithms."""

import torch
from torch import Tensor

from torchioc.bases import Context, Polynomial
from torchioc.data.windows import WindowPlan
from torchioc.errors import DataError
from torchioc.forward.policy_iteration import BellmanRows
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.learner.ladder import ladder
from torchioc.identification.learner.regression import regress
from torchioc.methods.paper.laws import Law, ModelFreeLaw, as_array
from torchioc.methods.paper.policy_features import PolicyFeatures
from torchioc.models.functions import input_cost
from torchioc.models.input_dynamics import ConstantInput, ExpandedInput, InputDynamics
from torchioc.numerics.linalg import eye, least_squares, r_factor
from torchioc.optimality.hjb import policy_features, row_weights, value_decrease

_MOST_PRODUCTS = 3000  # finding the independent ones costs their cube
_NUISANCE_TERMS = 220  # a cubic in nine states


class KnownStart:
    """Algorithm 2, at the samples `x`."""

    def __init__(self, problem: FeedbackProblem, x: Tensor) -> None:
        self.problem, self.g = problem, problem.g
        rest = x.new_zeros(len(x), len(problem.input_scale))
        self.products = as_array(policy_features(problem.value_basis, problem.g, x, rest))

    def law(self, Q: Tensor, R: Tensor, W_V: Tensor | None) -> Law:
        W_V = self._value(Q, R) if W_V is None else W_V
        return Law(self.products, as_array(eye(len(R), R)), as_array(R), as_array(W_V))

    def _value(self, Q: Tensor, R: Tensor) -> Tensor:
        """What the expert's motion costs. The part of V that g hides is never updated, so it matters."""
        problem, rows = self.problem, []
        for motion in problem.motion(problem.windows.thinned(8000), self.products.shape[-1]):
            costs = motion.mean(input_cost(Q, motion.x) + input_cost(R, motion.u))
            decreases = value_decrease(problem.value_basis, motion, problem.discount)
            rows.append(torch.cat([decreases, costs[:, None]], 1) * row_weights(problem, motion)[:, None])
        factor = r_factor(rows)
        return least_squares(factor[:, :-1], factor[:, -1:], 1e-6)[:, 0]


class ModelFreeStart:
    """Algorithm 1, at the samples `x`: one forward solve on the learner's record.

    Of `problem.g` only σ_g is read. `g` is what the latest forward solve implies.
    """

    g: InputDynamics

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
        self.at_samples = [as_array(part) for part in (self.features.products(x), self.features(x))]

    def law(self, Q: Tensor, R: Tensor, W_V: Tensor | None) -> Law:
        if W_V is not None:
            raise DataError(
                "With a learner, W_V comes from the forward solve. Give Paper(Q=..., R=...) instead."
            )
        try:
            W_V = self.rows.solve(lambda x: input_cost(Q, x), R, self.rows.guesses(), 1e-7, 60).W_V
        except DataError as error:
            raise DataError(
                f'The forward solve of method="paper" failed. {error} Or use method="auto".'
            ) from error
        W_g = self.features.W_g(R, W_V, self._greedy_gain(R, W_V))
        self.g = ConstantInput(W_g.T) if self.constant else self.features.g.reweighted(W_g)
        K = 0.5 * torch.linalg.solve(R, W_g @ self.features.W_u(W_V))
        products, features = self.at_samples
        return ModelFreeLaw(products, features, *map(as_array, (self.features.table, K, R, W_V)))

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
        choices = ladder(rows.x[:, 0], min(_NUISANCE_TERMS, len(rates) // 8))
        own = rows.with_features(rows.features)[:, : len(rates) // 8]
        fits = (
            regress(rows.weights * torch.cat([rows.mean(h(rows.x)), own], 1), inputs, rates) for h in choices
        )
        fit = min(fits, key=lambda fit: float(fit.held_out.norm()))
        return least_squares(fit.factor, fit.projections[0]).view(len(R), -1)
