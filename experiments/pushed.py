"""MLP bases on a 4-state converse system that is pushed about, under an unsteady hand.

    python experiments/pushed.py [--seeds N]

There are 256 runs of 2 s at 100 Hz. The held input has white noise of 0.1, and each state diffuses by 0.02
per √s. The forward error is the relative error of the optimal input under the recovered cost, median over
eight new starts.
"""

import argparse
import math
import time

import torch

import torchioc as ioc
from torchioc.numerics.linalg import Randomness
from torchioc.systems import ConverseSystem
from torchioc.systems.sampling import held_flow

PERIOD, STEPS, RUNS = 0.01, 200, 256
ACTION_NOISE, DIFFUSION = 0.1, 0.02


def pushed_runs(system: ConverseSystem, seed: int) -> ioc.Trajectories:
    random, x, u = Randomness(seed), [system.sample_starts(RUNS, seed)], []
    for _ in range(STEPS):
        u.append(system.policy(x[-1]) + ACTION_NOISE * random.normal(RUNS, system.n_inputs))
        push = DIFFUSION * math.sqrt(PERIOD) * random.normal(RUNS, system.n_states)
        x.append(held_flow(system, x[-1], u[-1], PERIOD) + push)
    return ioc.Trajectories(PERIOD * torch.arange(STEPS + 1).double(), torch.stack(x, 1), torch.stack(u, 1))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=3)
    print(f"| Seed | Forward error | Status | Time |\n{'| --- ' * 4}|")
    for seed in range(parser.parse_args().seeds):
        system = ConverseSystem(4, 2, seed)
        demos, started = pushed_runs(system, seed), time.perf_counter()
        fit = ioc.fit(demos, g=system.G, value_basis="mlp", cost_basis="mlp", seed=seed)
        seconds, error = time.perf_counter() - started, ioc.verify(fit, system, tolerance=1e-4).forward_error
        print(f"| {seed} | {100 * error:.2g} % | `{fit.status}` | {seconds:.0f} s |", flush=True)


if __name__ == "__main__":
    main()
