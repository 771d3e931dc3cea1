"""Where training stands, and when a stage ends. Plain containers only, so that checkpoints need no pickle."""

from dataclasses import dataclass, field

from torch import Tensor

from torchioc.methods.sgd.objective import Phase

_ROUND_STEPS = 100  # between two looks at the validation error; Lightning calls a round an epoch
_SUSTAINED = 3
_SETBACK = 1.5  # a phase that ends this much above the best error so far is the last of its stage
_WARM_UP = 20
_STALL_STEPS, _STALL_GAIN = 6, 1e-3


@dataclass
class Progress:
    phase: int = 0
    step: int = 0  # within the phase
    rounds: int = 0
    errors: list[float] = field(default_factory=list)  # on validation, after each round of this stage
    earlier: float = float("inf")  # the least of them before this phase
    best: dict[str, Tensor] = field(default_factory=dict)  # the weights that gave the least
    failure: str = ""
    history: dict[str, list[float]] = field(default_factory=dict)

    def round_steps(self, phase: Phase) -> int:
        """The steps left in this round."""
        whole = 1 if phase.stage == "finish" else _ROUND_STEPS
        return min(whole - self.step % whole, phase.steps - self.step)

    def rate_share(self, phase: Phase) -> float:
        """A short warm-up, a third of the phase at the full learning rate, and a fall to zero."""
        return min(1, (self.step + 1) / _WARM_UP) * min(1, 1.5 * (1 - self.step / phase.steps)) ** 1.5

    def is_settled(self, phase: Phase, tolerance: float) -> bool:
        """Whether the error has stayed within `tolerance`, or has stopped falling."""
        errors = self.errors
        if len(errors) >= _SUSTAINED and max(errors[-_SUSTAINED:]) <= tolerance:
            return True
        if phase.stage == "finish":
            return len(errors) > _STALL_STEPS and errors[-1] >= (1 - _STALL_GAIN) * errors[-1 - _STALL_STEPS]
        return self.step == phase.steps and errors[-1] >= _SETBACK * self.earlier
