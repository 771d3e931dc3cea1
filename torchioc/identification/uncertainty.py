"""What is uncertain in a problem, and copies of it under draws of that."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchioc.data.trajectories import Trajectories
from torchioc.identification.drift import discrete_step
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.learner.input_regression import InputEstimate
from torchioc.identification.least_squares import Misfit
from torchioc.identification.noise.estimate import Draw, Noise
from torchioc.models.drifts import NetworkDrift
from torchioc.numerics.linalg import Randomness, ratio

_SPREAD_DRAWS = 12  # they give the drift's error to a fifth of itself, which is enough for a weight
_SPREAD_STATES = 2000  # and these, its mean over the log
# A state counts half where the drift errs by this many times its usual error, or this share of its size.
_OUTLYING, _HARMLESS = 10, 2e-3
_CHUNK = 1 << 15  # states, so that the hidden units of a long log are never held whole
_EXACT_G = 1e-8  # an error of g below this moves no digit that is shown


@dataclass(frozen=True)
class Errors:
    states: Tensor  # as logged, from the setpoint
    noise: Noise | None = None
    estimate: InputEstimate | None = None  # of g, from a learner

    @property
    def g_error(self) -> float:
        return 0.0 if self.estimate is None else self.estimate.error

    @property
    def noisy(self) -> bool:
        return self.noise is not None and bool(self.noise.levels)

    def misfit(self, problem: FeedbackProblem) -> Misfit:
        """What the fitted policy and drift miss of the log. A given f makes the motion irrelevant."""
        misfit = Misfit(0.0, 0.0) if self.noise is None else self.noise.misfit
        return misfit if problem.f is None else misfit._replace(motion=0.0)

    def with_fitted_inputs(self, problem: FeedbackProblem) -> FeedbackProblem:
        """`problem` with the fitted policy in place of noisy inputs, at every sample of its runs."""
        if self.noise is None or (policy := self.noise.best.policy) is None:
            return problem
        x, modelled = problem.demos.x, problem.drift is not None or problem.step is not None
        demos = problem.demos.with_values(x, torch.cat(list(map(policy, x.split(_CHUNK)))))
        return replace(problem, demos=demos, errors=replace(self, noise=None) if modelled else self)

    def field_error(self, problem: FeedbackProblem) -> float:
        """The joint standard error of the fitted policy and drift, as shares of the input and the motion."""
        if self.noise is None:
            return 0.0
        best, draws = self.noise.best, self.noise.draws["noise"][:_SPREAD_DRAWS]
        x, u = problem.samples(_SPREAD_STATES)
        weights, shares = problem.size(x).rsqrt()[:, None], []
        if best.policy is not None:
            u, scale = best.policy(x), weights / problem.input_scale
            shares += [ratio((draw.policy(x) - u) * scale, u * scale) for draw in draws if draw.policy]
        if best.drift is not None and problem.f is None:
            f, scale = best.drift(x), weights / problem.state_scale
            motion = problem.velocity(x, u) * scale
            shares += [ratio((draw.drift(x) - f) * scale, motion) for draw in draws if draw.drift]
        return math.hypot(*shares) / max(len(draws), 1) ** 0.5

    def denoised(self, problem: FeedbackProblem, most: int) -> FeedbackProblem:
        """The same as single samples. With exact inputs, `most` of them are enough."""
        if self.noise is None or self.noise.best.policy is None:
            return problem
        x = problem.samples(most)[0]
        if problem.f is None and isinstance(self.noise.best.drift, NetworkDrift):
            x = _well_known(problem, x, self.noise.best.drift, self.noise.draws["noise"])
        rows = torch.arange(len(x), device=x.device)
        demos = Trajectories(rows, x, self.noise.best.policy(x), problem.state_names, problem.input_names)
        windows = (
            problem.windows if problem.drift is None else replace(problem.windows, record=demos, starts=rows)
        )
        return replace(problem, demos=demos, rows=rows, windows=windows, errors=replace(self, noise=None))

    def replicates(self, problem: FeedbackProblem, most: int) -> dict[str, list[FeedbackProblem]]:
        """By source, at most `most` copies of a `denoised` problem, each under one draw of the errors."""
        variants = self.estimate.variants if self.estimate and self.g_error > _EXACT_G else []
        draws = {"noise": []} if self.noise is None else self.noise.draws
        copies = {source: [_under(problem, draw) for draw in own[:most]] for source, own in draws.items()}
        if variants:
            noisy = copies["noise"] or [problem] * len(variants)
            copies["noise"] = [replace(copy, g=variants[i % len(variants)]) for i, copy in enumerate(noisy)]
        return {source: own for source, own in copies.items() if own}


def _well_known(problem: FeedbackProblem, x: Tensor, drift: nn.Module, draws: list[Draw]) -> Tensor:
    """The states `x`, thinned by the precision of `drift`, which is poor at the start of a lone run."""
    weights, best = problem.size(x).rsqrt()[:, None] / problem.state_scale, drift(x)
    errors = [
        ((draw.drift(x) - best) * weights).square().sum(1) for draw in draws[:_SPREAD_DRAWS] if draw.drift
    ]
    variance = torch.stack(errors).mean(0) / (best * weights).square().sum(1).mean()
    usual = max(_OUTLYING**2 * float(variance.cpu().median()), _HARMLESS**2)
    return x[Randomness(problem.seed, x.device).uniform(len(x)) < 1 / (1 + variance / usual)]


def _under(problem: FeedbackProblem, draw: Draw) -> FeedbackProblem:
    if draw.policy is not None:
        problem = replace(
            problem, demos=problem.demos.with_values(problem.demos.x, draw.policy(problem.demos.x))
        )
    if draw.drift is None or problem.f is not None:
        return problem
    return replace(problem, drift=draw.drift, step=discrete_step(problem, draw.drift))
