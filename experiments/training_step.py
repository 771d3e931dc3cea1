"""The time of a training step with MLP bases: in the Lightning Trainer, and in a bare torch loop.

    python experiments/training_step.py [--steps N] [--repeats N]

Both take the same batches through the same loss and optimiser. Lightning's time includes its start-up and the
validation after every hundred steps, which the bare loop leaves out. The medians count.
"""

import argparse
import time
from statistics import median

import torch

import torchioc as ioc
from torchioc.forward import demonstrate
from torchioc.methods.sgd.console import quiet
from torchioc.methods.sgd.module import CostModule
from torchioc.methods.sgd.trainer import build_trainer
from torchioc.numerics.linalg import Randomness
from torchioc.systems import ConverseSystem, Pendulum

SYSTEMS = {"pendulum": Pendulum(), "12 states": ConverseSystem(12, 4)}


def in_lightning(module: CostModule) -> None:
    with quiet():
        build_trainer(module.settings, module.device).fit(module)


def bare(module: CostModule) -> None:
    stage, settings = module.curriculum.stages[-1], module.settings
    optimizer = settings.build_optimizer(stage.trained())
    with torch.no_grad():
        stage.enter(module.curriculum.tolerance)
        (batches,) = stage.batches(Randomness(0), settings.trainer["max_steps"], settings.batch_size)
    for batch in batches:
        optimizer.zero_grad()
        stage.loss([batch], 0.0).backward()
        optimizer.step()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if min(options.steps, options.repeats) < 1:
        parser.error("--steps and --repeats must be at least 1")
    # With f given and so few runs, there is only the policy stage.
    # No tolerance is ever met, so that both loops take every step.
    limit = {"max_steps": options.steps}
    settings = ioc.SGD(steps=options.steps, tolerance=1e-300, trainer=limit, progress_bar=False)
    print("| system | bare loop (ms) | Lightning (ms) | ratio |\n| --- | --- | --- | --- |")
    for name, system in SYSTEMS.items():
        demos = demonstrate(system, system.sample_starts(24), 0.04 * torch.arange(101, dtype=torch.float64))
        arguments = {
            "g": system.g,
            "f": system.f,
            "value_basis": "mlp",
            "cost_basis": "mlp",
            "method": settings,
        }
        times = {bare: [], in_lightning: []}
        for _ in range(options.repeats):
            for loop, taken in times.items():
                module, started = ioc.lightning_module(demos, **arguments), time.perf_counter()
                loop(module)
                taken.append(1000 * (time.perf_counter() - started) / options.steps)
        plain, ours = map(median, times.values())
        print(f"| {name} | {plain:.2f} | {ours:.2f} | {ours / plain:.2f} |", flush=True)


if __name__ == "__main__":
    main()
