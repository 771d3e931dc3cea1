"""The CPU time of a training step with MLP bases: in the Lightning Trainer, and in a bare torch loop.

    python experiments/training_step.py [--steps N] [--compile]

All take the same batches through the same loss and optimiser. Lightning's time includes its start-up and the
validation after every hundred steps, which the bare loop leaves out. --compile adds the bare loop with the
conditions under `torch.compile`, which needs a C++ compiler.
"""

import argparse
import os
import time

import torch

import torchioc as ioc
from torchioc.methods.sgd.console import quiet
from torchioc.methods.sgd.trainer import build_trainer
from torchioc.numerics.linalg import Randomness
from torchioc.systems import ConverseSystem, rollout


def new_module(n: int, steps: int, precision: str) -> ioc.PolicyMatching:
    """With f given and so few runs there is only the policy stage, and it never meets its tolerance."""
    system = ConverseSystem(n, n // 3)
    demos = rollout(system, system.policy, system.sample_starts(24), 0.04 * torch.arange(101.0).double())
    limit = {"max_steps": steps}
    method = ioc.SGD(steps=steps, tolerance=1e-300, precision=precision, trainer=limit, progress_bar=False)
    return ioc.lightning_module(
        demos, g=system.g, f=system.f, value_basis="mlp", cost_basis="mlp", method=method
    )


def in_lightning(module: ioc.PolicyMatching) -> float:
    started = time.process_time()
    with quiet():
        build_trainer(module.curriculum.settings, module.device).fit(module)
    return 1000 * (time.process_time() - started) / module.global_step


def bare(module: ioc.PolicyMatching, compiled: bool = False) -> tuple[float, float]:
    """The milliseconds of a step, and the seconds of the first, with those of any compiler."""
    stage, settings = module.curriculum.stages[-1], module.curriculum.settings
    optimizer = module.configure_optimizers()
    with torch.no_grad():
        stage.enter(settings.tolerance)
        (batches,) = stage.batches(Randomness(0), settings.steps + 1, settings.batch_size)
    if compiled:
        stage.square = torch.compile(stage.square, dynamic=False)
    times = [sum(os.times()[:4])]
    for batch in batches:
        optimizer.zero_grad()
        stage.loss([batch], 0.0).backward()
        optimizer.step()
        times.append(sum(os.times()[:4]))
    return 1000 * (times[-1] - times[1]) / settings.steps, times[1] - times[0]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--states", type=int, nargs="+", default=[12, 48])
    parser.add_argument("--compile", action="store_true")
    options = parser.parse_args()
    if options.steps < 1:
        parser.error("--steps must be at least 1")
    print(f"| States | Lightning | Bare loop | In float64 | Compiled |\n{'| --- ' * 5}|")
    for n in options.states:
        cells = [f"{in_lightning(new_module(n, options.steps, 'float32')):.1f} ms"]
        cells += [f"{bare(new_module(n, options.steps, kind))[0]:.1f} ms" for kind in ("float32", "float64")]
        compiled = bare(new_module(n, options.steps, "float32"), True) if options.compile else None
        cells.append("not run" if compiled is None else f"{compiled[0]:.1f} ms, after {compiled[1]:.0f} s")
        print(f"| {n} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
