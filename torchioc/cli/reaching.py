"""The expert of the reaching experiment: optimal runs of a two-link arm, each with its own goal."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchioc.data.checks import as_count, as_positive
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.models.terms import Terms
from torchioc.nn.planner import Planner
from torchioc.numerics.linalg import Randomness
from torchioc.result.fit import Fit
from torchioc.systems.reaching import WEIGHTS, WIDTH, Effort, Goal, Obstacle, Speed, arm, hand

_STEPS = 30
_RANGES = ((-0.7, 0.8, 0.6, 0.8), (-0.1, 1.6, 1.2, 1.6))  # of the angles at the start, and at the goal


def reaching_cost(width: float = WIDTH, weights: dict[str, float] | None = None) -> Terms:
    running = {
        "goal": Goal(),
        "speed": Speed(),
        "obstacle": Obstacle(width),
        "shoulder": Effort(0),
        "elbow": Effort(1),
    }
    return Terms(running, {"miss": Goal(), "stop": Speed()}, weights)


@dataclass(frozen=True)
class Reaching:
    """`noise` is white, as a share of each signal's standard deviation."""

    source: str = "reaching"
    runs: int = 12
    noise: float = 0.0

    def demonstrations(self, seed: int) -> Trajectories:
        random, noise = Randomness(seed), as_positive(self.noise, "data.noise", zero_allowed=True)
        t, x, u, goals = self._plans(random)
        x, u = (part + noise * part.std((0, 1)) * random.normal(*part.shape) for part in (x, u))
        names = ["shoulder", "elbow", "shoulder rate", "elbow rate"], ["shoulder torque", "elbow torque"]
        return Trajectories(t, x, u, *names, context=goals)

    def verify(self, fit: Fit, seed: int) -> dict[str, float]:
        """The relative error of the inputs that the fit plans, for starts and goals that it has not seen."""
        t, x, u, goals = self._plans(Randomness(seed + 1))
        try:
            planned = fit.plan(x[:, 0], t, context=goals).u.cpu().view(len(u), len(t), -1)[:, :-1]
        except DataError:
            return {"forward_error": torch.inf, "worst_error": torch.inf, "failed_solves": 1}
        errors = (planned - u).norm(dim=(1, 2)) / u.norm(dim=(1, 2))
        return {
            "forward_error": float(errors.quantile(0.5)),
            "worst_error": float(errors.max()),
            "failed_solves": 0,
        }

    @torch.no_grad()
    def _plans(self, random: Randomness) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        system, (low, high) = arm(), torch.tensor(_RANGES, dtype=torch.float64)
        first, last = low.lerp(high, random.uniform(as_count(self.runs, "data.runs"), 4)).chunk(2, 1)
        planner = Planner(system, reaching_cost(weights=WEIGHTS), _STEPS)
        x, u = planner(torch.cat([first, 0 * first], 1), hand(last))
        return system.period * torch.arange(_STEPS + 1).to(x), x, u, hand(last)
