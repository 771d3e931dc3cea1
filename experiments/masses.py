"""An MLP cost from pendulums of three masses, used on a fourth.

    python experiments/masses.py [--seed N]

It stands beside the cost from one mass, and beside that mass's policy copied as it is. Each figure is the
relative error of the input on the fourth pendulum, from eight new starts.
"""

import argparse
import time
from statistics import median

import torch
from torch import Tensor

import torchioc as ioc
from torchioc.forward import demonstrate
from torchioc.numerics.linalg import ratio
from torchioc.systems import Pendulum, rollout

LOGGED, UNSEEN = (0.6, 1.0, 1.5), 2.0
TIME = 0.02 * torch.arange(201, dtype=torch.float64)


class Weighted(Pendulum):
    """The torque and the friction act on a bob of this mass."""

    def __init__(self, mass: float) -> None:
        super().__init__(damping=0.1 / mass)
        self.mass = mass

    def g(self, x: Tensor) -> Tensor:
        return super().g(x) / self.mass


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    scenarios = [
        ioc.Scenario(demonstrate(plant, plant.sample_starts(48, 3 * seed + i), TIME), g=plant.g)
        for i, plant in enumerate(map(Weighted, LOGGED))
    ]
    fourth, bases = Weighted(UNSEEN), {"value_basis": "mlp", "cost_basis": "mlp", "seed": seed}
    starts = fourth.sample_starts(8, seed + 1000)
    expert = demonstrate(fourth, starts, TIME)
    print(f"| From | Median start | Worst start | Fit |\n{'| --- ' * 4}|")
    for name, demos, g in (
        ("three masses", scenarios, None),
        ("one mass", scenarios[1].demos, scenarios[1].g),
    ):
        started = time.perf_counter()
        fit = ioc.fit(demos, g=g, **bases)
        note, found = (
            f"`{fit.status}`, {time.perf_counter() - started:.0f} s",
            ioc.verify(fit, fourth, expert=expert),
        )
        figures = f"{100 * found.forward_error:.2g} % | {100 * found.worst_error:.2g} %"
        print(f"| The cost of {name} | {figures} | {note} |")
    copied = rollout(fourth, fit.policy, starts, TIME)
    errors = [100 * ratio(ours.u - theirs.u, theirs.u) for ours, theirs in zip(copied, expert, strict=True)]
    print(f"| The policy of one mass | {median(errors):.0f} % | {max(errors):.0f} % | |")


if __name__ == "__main__":
    main()
