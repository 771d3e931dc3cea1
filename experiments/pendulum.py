"""MLP bases on the pendulum, over seeds: for each true cost, with a learned g, and with noise.

    python experiments/pendulum.py [--seeds N] [--cases NAME ...]

Each seed draws 48 new starts and a new network. The forward error is the relative error of the optimal input
under the recovered cost, median over eight other starts.
"""

import argparse
import time
import warnings
from statistics import median
from typing import Any, NamedTuple

import torch

import torchioc as ioc
from torchioc.forward import demonstrate
from torchioc.systems import Pendulum, SimulatedPlant, run_plant

PERIOD = 0.02
TIME = PERIOD * torch.arange(201, dtype=torch.float64)


class Case(NamedTuple):
    cost: str
    learns_g: bool = False
    noise: float = 0.0  # the standard deviation, as a share of each signal's


CASES = {
    "cosine": Case("cosine"),
    "huber": Case("huber"),
    "saturating": Case("saturating"),
    "learner": Case("cosine", learns_g=True),
    "noise": Case("cosine", noise=0.01),
}


def recorded_learner(system: Pendulum, seed: int, generator: torch.Generator) -> ioc.Trajectories:
    """48 runs of two seconds under a PD controller, with white noise added to its held input."""

    def controller(x: torch.Tensor, *_: Any) -> torch.Tensor:
        return -2.5 * x.sum(-1, keepdim=True) + torch.randn(1, dtype=x.dtype, generator=generator)

    return run_plant(SimulatedPlant(system, PERIOD), controller, system.sample_starts(48, 1000 + seed), 100)


def trial(case: Case, seed: int) -> tuple[float, bool, float]:
    """The forward error, whether the fit is ok, and its seconds."""
    system, generator = Pendulum(case.cost), torch.Generator().manual_seed(seed)
    demos = demonstrate(system, system.sample_starts(48, seed), TIME)
    demos = demos.with_values(
        *(
            values + case.noise * values.std(0) * torch.randn(values.shape, generator=generator)
            for values in (demos.x, demos.u)
        )
    )
    dynamics: dict[str, Any] = {"g": system.g}
    if case.learns_g:
        dynamics = {"learner": recorded_learner(system, seed, generator), "input_basis": "mlp"}
    started = time.perf_counter()
    fit = ioc.fit(demos, value_basis="mlp", cost_basis="mlp", seed=seed, **dynamics)
    seconds = time.perf_counter() - started
    return ioc.verify(fit, system).forward_error, fit.ok, seconds


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    warnings.simplefilter("ignore", ioc.FitWarning)
    print(f"| Case | Median seed | Worst seed | `ok` | Longest fit |\n{'| --- ' * 5}|")
    for name in options.cases:
        errors, ok, seconds = zip(*(trial(CASES[name], seed) for seed in range(options.seeds)), strict=True)
        figures = f"{100 * median(errors):.2g} % | {100 * max(errors):.2g} %"
        print(f"| {name} | {figures} | {sum(ok)} of {len(ok)} | {max(seconds):.0f} s |", flush=True)


if __name__ == "__main__":
    main()
