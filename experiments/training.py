"""MLP bases on `converse` systems of growing size: CPU time, peak memory and forward error.

    python experiments/training.py [--states N ...] [--seed N] [--curves]

Each size runs in a process of its own. The script uses public names only, so it also runs against a release.
The forward error is the relative error of the optimal input under the recovered cost, median over eight new
starts. Set OMP_NUM_THREADS=1 for times that do not depend on what else the machine is doing.
"""

import argparse
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torchdiffeq import odeint

import torchioc as ioc
from torchioc.systems import ConverseSystem

TIME = 0.04 * torch.arange(101, dtype=torch.float64)
RUNS_PER_STATE = 128 / 3  # 512 runs for 12 states


class Stopwatch(Callback):
    """The CPU seconds and the steps between the start and the end of training."""

    seconds, steps = 0.0, 0

    def __init__(self, curves: bool) -> None:
        self.curves = curves

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.started = time.process_time()

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        if self.curves:
            figures = {name: f"{float(value):.3g}" for name, value in trainer.callback_metrics.items()}
            print(trainer.global_step, f"{time.process_time() - self.started:.1f} s", figures, flush=True)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.seconds, self.steps = time.process_time() - self.started, trainer.global_step


def optimal_runs(system: ConverseSystem, count: int, seed: int) -> ioc.Trajectories:
    """Integrated with G as one matrix, which is many times as fast as `rollout` at these sizes."""

    def velocity(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return system.f(x) + system.policy(x) @ system.G.T

    batches = system.sample_starts(count, seed).split(128)
    x = torch.cat(
        [odeint(velocity, starts, TIME, rtol=1e-9, atol=1e-11).transpose(0, 1) for starts in batches]
    )
    return ioc.Trajectories(TIME, x, torch.stack([system.policy(run) for run in x]))


def row(n: int, seed: int, curves: bool) -> str:
    warnings.simplefilter("ignore", ioc.FitWarning)
    system, watch = ConverseSystem(n, max(n // 3, 1), seed), Stopwatch(curves)
    demos = optimal_runs(system, round(RUNS_PER_STATE * n), seed)
    method = ioc.SGD(progress_bar=False, trainer={"callbacks": [watch]})
    started = time.process_time()
    fit = ioc.fit(demos, g=system.g, value_basis="mlp", cost_basis="mlp", method=method, seed=seed)
    seconds = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    figures = (
        f"| {n} | {seconds:.0f} s | {watch.seconds:.0f} s | {watch.steps:,} | {peak:.1f} GiB | `{fit.status}`"
    )
    if curves:
        print(figures, flush=True)
    return f"{figures} | {100 * ioc.verify(fit, system).forward_error:.2g} % |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--states", type=int, nargs="+", default=[12, 24, 48, 96])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--curves", action="store_true", help="print each epoch's figures")
    options = parser.parse_args()
    print(f"| States | Fit | Training | Steps | Peak memory | Status | Forward error |\n{'| --- ' * 7}|")
    for n in options.states:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            print(process.submit(row, n, options.seed, options.curves).result(), flush=True)


if __name__ == "__main__":
    main()
