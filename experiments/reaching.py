"""Named terms of a reaching arm: accuracy, coverage and CPU time, on clean and noisy logs.

The expert is the package's own planner. The tests make the same reaches with IPOPT.
"""

import argparse
import time
import warnings

import numpy as np
import torch

import torchioc as ioc
from torchioc.cli.reaching import Reaching, reaching_cost
from torchioc.systems.reaching import WEIGHTS, WIDTH, arm

TRUTH = torch.tensor(list(WEIGHTS.values()), dtype=torch.float64) / sum(WEIGHTS.values())
RUNNING = 5  # the other terms are terminal


def trial(noise: float, seed: int) -> list[float]:
    """Whether the fit is ok, four errors, the share of intervals that hold the truth, and the CPU seconds."""
    study = Reaching(noise=noise)
    demos, began = study.demonstrations(seed), time.process_time()
    fit = ioc.fit(demos, g=arm(), cost=reaching_cost(width=0.25), design=ioc.Design(horizon="finite"))
    seconds, ratios = time.process_time() - began, fit.cost.vector.detach() / TRUTH
    errors = (ratios / ratios[:RUNNING].mean() - 1).abs()
    width = abs(fit.cost.running["obstacle"].width.item() / WIDTH - 1)
    low, high = fit.intervals["weights"]
    covered, plans = (
        ((low <= TRUTH) & (high >= TRUTH)).double().mean(),
        study.verify(fit, seed)["forward_error"],
    )
    return [
        fit.ok,
        float(errors[:RUNNING].max()),
        float(errors[RUNNING:].max()),
        width,
        plans,
        float(covered),
        seconds,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--noise", type=float, nargs="+", default=[0.0, 0.01, 0.05])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ioc.FitWarning)
    print("Errors are the median, and in brackets the worst, over the seeds.\n")
    print("| noise | ok | running weights | terminal weights | width | new plans | coverage | CPU s |")
    print("| --- " * 8 + "|")
    for noise in arguments.noise:
        ok, *errors, covered, seconds = np.array([trial(noise, seed) for seed in range(arguments.seeds)]).T
        cells = [f"{np.median(each):.1e} ({each.max():.1e})" for each in errors]
        row = [
            f"{noise:.0%}",
            f"{ok.sum():.0f} of {len(ok)}",
            *cells,
            f"{covered.mean():.0%}",
            f"{np.median(seconds):.1f}",
        ]
        print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
