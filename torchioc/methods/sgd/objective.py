"""What the Lightning module trains: a model for each problem, all with one Q and one R."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchioc.methods.head import fit_heads
from torchioc.methods.sgd.adjoint import adjoint_rows
from torchioc.methods.sgd.conditions import FeedbackConditions, ModelConditions, as_trained, conditions_of
from torchioc.methods.sgd.minibatches import Batch, converted, mean
from torchioc.methods.sgd.settings import TrainingSettings
from torchioc.methods.sgd.trainable import ScaledExpansion, ScaledWeight
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.linalg import r_factor
from torchioc.optimality.hjb import solved_head
from torchioc.problem import Problem

_UNIT_SAMPLES = 20_000  # far more than a typical size needs


class TrainingObjective(nn.Module):
    """A batch is a list with an entry for each problem. Buffers hold what earlier stages decided."""

    warm: Tensor  # V and Q came from an earlier fit, or from regression on inherited units
    inherited: Tensor  # V and Q took over the hidden units of the drift
    settled: Tensor  # the costate equation has given Q and R, and V is left to follow

    @torch.no_grad()
    def __init__(self, problems: Sequence[Problem], settings: TrainingSettings) -> None:
        super().__init__()
        problems, self.learnable = list(map(as_trained, problems)), problems[0].learnable
        self.dtype = settings.dtype_for(problems)
        self.R = ScaledWeight(_input_unit(problems), problems[0].diagonal)
        self.parts: Sequence[ModelConditions] = nn.ModuleList(  # type: ignore[assignment]
            conditions_of(problem, self.R, self.dtype, settings.batch_size) for problem in problems
        )
        self.Q = self.parts[0].model.Q
        for part in self.parts:
            part.model.Q = self.Q
        for name in ("warm", "inherited", "settled"):
            self.register_buffer(name, self.R.unit.new_zeros((), dtype=torch.bool))
        self.to(self.dtype)

    def weights(self, *functions: nn.Module) -> list[nn.Parameter]:
        """What can be trained of `functions`, then of R."""
        modules = nn.ModuleList([*(f for f in functions if isinstance(f, ScaledExpansion)), self.R])
        return [parameter for parameter in modules.parameters() if parameter.requires_grad]

    def moved(self, batch: Batch) -> Batch:
        return converted(batch, self.R.unit)

    @torch.no_grad()
    def estimates(self, problems: Sequence[Problem]) -> list[BaseCostModel]:
        """A float64 copy of each model, with W_Q in closed form.

        Where the costate equation settled Q, it gives the rows. The HJB equation would bring in V's errors.
        """
        models = [part.snapshot(problem) for part, problem in zip(self.parts, problems, strict=True)]
        if self.settled:
            self._fit_costate_head(models)
        elif len(models) == 1 and (fit_head := getattr(models[0], "fit_head", None)):
            fit_head(problems[0].demos)  # the public head, which a user's own loop ends with too
        else:
            fit_heads(models, problems)
        return models

    def _fit_costate_head(self, models: Sequence[BaseCostModel]) -> None:
        factors = [
            r_factor(adjoint_rows(model, part.costate.samples.training.columns, self.R.unit))
            for part, model in zip(self.parts, models, strict=True)
            if isinstance(part, FeedbackConditions) and part.costate is not None
        ]
        W_Q = solved_head(torch.cat(factors), models[0].Q.basis).weights
        for model in models:
            model.assign(W_Q=W_Q)

    def saved(self) -> dict[str, Tensor]:
        return {name: values.clone() for name, values in self.state_dict().items()}


def _input_unit(problems: Sequence[Problem]) -> Tensor:
    """Of each input, such that the weighed inputs have a norm of about 1."""
    squares = []
    for problem in problems:
        x, u = problem.samples(_UNIT_SAMPLES)
        typical = (u.square() / problem.size(x)[:, None]).mean(0)
        squares.append(typical.maximum((1e-3 * problem.input_scale) ** 2))
    return (len(squares[0]) * mean(squares)).sqrt()
