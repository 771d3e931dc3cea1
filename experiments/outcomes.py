"""What the trust study records of one fit."""

from typing import NamedTuple

from noisy_logs import Array

WRONG = 0.05  # the error beyond which `ok` is wrong, unless the interval allows for it


class Outcome(NamedTuple):
    status: str
    error: float  # of the Riccati gain of the recovered cost, relative
    allowed: float  # the half-width of the gain's interval, relative
    covered: dict[str, Array]  # for each entry that noise can move, whether its interval holds the truth
    troubles: list[str]
    description: str
    invented: bool = False  # whether every reading has a delay, integrator or rate that the expert lacks

    @property
    def wrongly_ok(self) -> bool:
        return self.status == "ok" and self.error > max(WRONG, self.allowed)
