"""The paper's MuJoCo study. The expert is learned, and the recovered cost verified, without a model."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchioc.data.checks import as_positive, as_vector
from torchioc.data.trajectories import Trajectories
from torchioc.forward import integral_rl, lqr
from torchioc.numerics.linalg import Randomness, ratio
from torchioc.systems import MujocoQuadrotor, run_plant
from torchioc.systems.plant import CPU

_PAPER_START = (0.287, 0.268, 0.427, 0.0, 0.0, 0.0)  # the paper's angles in radians, at rest
_RUNS, _STEPS, _HOLD = 24, 100, 10  # more starts than V has terms, with ten levels of probing in each
# Of the starts and the probing. The gain's error grows in proportion, as the vehicle is nonlinear.
_AMPLITUDE = 1e-4


class MujocoStudy:
    """Pass `demos` to `fit` with `plant` as the learner, then hand the recovered cost to `verify`.

    The rates are those of a gyroscope, which makes g constant, as the paper assumes.

    Args:
        seed: Of the probing from which the expert, and later the check, are learned.
        duration: Of the expert's run, in seconds.
        start: The expert's first state. By default the paper's attitude, at rest.
    """

    def __init__(self, seed: int = 0, duration: float = 5.0, start: Any = None) -> None:
        self.plant = MujocoQuadrotor(body_rates=True)
        self._random = Randomness(seed, CPU)
        self._steps = max(round(as_positive(duration, "duration") / self.plant.dt), 1)
        self._start = as_vector(_PAPER_START if start is None else start, "start", 6, CPU)
        model = self.plant.design_model()
        self.riccati_gain = lqr(model.A, model.B, model.Q_matrix, model.R)[0]
        self.expert_gain = self.learn_gain(model.Q_matrix, model.R)

    @cached_property
    def demos(self) -> Trajectories:
        return run_plant(self.plant, lambda x, k, run: -self.expert_gain @ x, self._start, self._steps)

    def learn_gain(self, Q: Any, R: Any) -> Tensor:
        """The optimal gain for a cost, by integral RL on a new batch of probing."""
        starts = _AMPLITUDE * (2 * self._random.uniform(_RUNS, 6) - 1)
        signal = _AMPLITUDE * self._random.normal(_RUNS, _STEPS // _HOLD, 3).sign()

        def levelling(x: Tensor) -> Tensor:
            return -x[..., :3]

        record = run_plant(
            self.plant, lambda x, k, run: levelling(x) + signal[run, k // _HOLD], starts, _STEPS
        )
        return integral_rl(record, Q, R, first_policy=levelling).K

    def verify(self, Q: Any, R: Any) -> dict[str, float]:
        """Relative errors between the Riccati gain, the expert's, and the one learned for this Q and R."""
        gain = self.learn_gain(Q, torch.as_tensor(R, device=CPU))
        return {
            "expert_vs_riccati": ratio(self.expert_gain - self.riccati_gain, self.riccati_gain),
            "recovered_vs_riccati": ratio(gain - self.riccati_gain, self.riccati_gain),
            "recovered_vs_expert": ratio(gain - self.expert_gain, self.expert_gain),
        }
