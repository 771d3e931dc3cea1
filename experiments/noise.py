"""The paper's noise study: ±3 % noise on one run of its linear example, and a g that is up to 10 % too large.

    python experiments/noise.py [--seeds N] [--plot FILE]

All methods get the same noisy logs, drawn anew for each error in g. A cost is scored by the relative error of
the gain that it gives on the true plant, which is infinite where the Riccati equation has no solution.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from baselines import gain_error, self_et_al_quadratic
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from torch import Tensor
from tqdm import tqdm

import torchioc as ioc
from torchioc.cli.simulated import with_noise
from torchioc.data.windows import plan_windows
from torchioc.experts import pose
from torchioc.forward import demonstrate
from torchioc.systems import LinearSystem

SYSTEM = LinearSystem([[1, 0], [0, -2]], [[1], [1]], Q=[[1, 0], [0, 0.6]])
START, TIME = [-0.5, 0.5], 0.001 * torch.arange(5001, dtype=torch.float64)
NOISE = 0.03
G_ERRORS = [0, 2, 4, 6, 8, 10]  # per cent
PAPER = ioc.Paper(R=[[0.8]], Q=[[0.5, 0], [0, 1.3]])


class Cost(NamedTuple):
    Q: Tensor
    R: Tensor
    ok: bool | None = None  # None for a method that gives no verdict


def by_fit(demos: ioc.Trajectories, **arguments: object) -> Cost:
    with warnings.catch_warnings(action="ignore", category=ioc.FitWarning):
        fit = ioc.fit(demos, **arguments)
    return Cost(fit.Q_matrix, fit.R, fit.ok)


def by_recipe(demos: ioc.Trajectories, B: Tensor) -> Cost:
    """The paper's updates and 30 ms windows on the samples as logged, which `fit` would smooth first."""
    model = PAPER.solve(replace(pose(demos, g=B), demos=demos, windows=plan_windows(demos), drift=None))
    return Cost(model.Q.basis.matrix(model.Q.weights.detach()), model.R.detach())


def by_self_et_al(demos: ioc.Trajectories, B: Tensor) -> Cost:
    return Cost(*self_et_al_quadratic(demos, SYSTEM.A, B))


def smoothed(demos: ioc.Trajectories) -> ioc.Trajectories:
    return pose(demos, g=SYSTEM.B).windows.record


# Each name has its method, colour and line style.
METHODS: dict[str, tuple[Callable[[ioc.Trajectories, Tensor], Cost], str, str]] = {
    "torchioc": (lambda demos, B: by_fit(demos, g=B), "#1763b8", "-"),
    "torchioc, given f": (lambda demos, B: by_fit(demos, g=B, f=SYSTEM.A), "#1763b8", "--"),
    "Paper's recipe": (by_recipe, "#c2410c", "-"),
    "Paper's recipe, smoothed": (lambda demos, B: by_fit(demos, g=B, method=PAPER), "#c2410c", "--"),
    "Self et al., given f": (by_self_et_al, "#3f7d4e", "-"),
    "Self et al., given f, smoothed": (lambda demos, B: by_self_et_al(smoothed(demos), B), "#3f7d4e", "--"),
}


def study(seeds: int) -> tuple[np.ndarray, np.ndarray]:
    """Gain errors in per cent, and verdicts (1 for ok, NaN for none), each (methods, g errors, seeds)."""
    clean = demonstrate(SYSTEM, START, TIME)
    errors, verdicts = np.empty((2, len(METHODS), len(G_ERRORS), seeds))
    for level, seed in tqdm(list(np.ndindex(errors.shape[1:])), disable=None, leave=False):
        demos = with_noise(clean, NOISE, seed * len(G_ERRORS) + level)
        for i, (method, _, _) in enumerate(METHODS.values()):
            Q, R, ok = method(demos, (1 + G_ERRORS[level] / 100) * SYSTEM.B)
            errors[i, level, seed] = 100 * gain_error(SYSTEM, Q, R)
            verdicts[i, level, seed] = math.nan if ok is None else ok
    return errors, verdicts


def quartiles(errors: np.ndarray) -> np.ndarray:
    # Interpolating towards an infinite error would give NaN.
    return np.quantile(errors, [0.25, 0.5, 0.75], axis=-1, method="higher")


def table(errors: np.ndarray, verdicts: np.ndarray) -> str:
    head = [
        "Method",
        *(f"g + {error} %" for error in G_ERRORS),
        "No Riccati solution",
        "`ok` with the true g",
    ]
    rows = [head, ["---"] * len(head)]
    for name, own, ok in zip(METHODS, errors, verdicts[:, 0], strict=True):
        cells = [f"{a:.3g} ({b:.3g})" for a, b in zip(quartiles(own)[1], own.max(1), strict=True)]
        verdict = "" if np.isnan(ok).any() else f"{ok.sum():.0f} of {len(ok)}"
        rows.append([name, *cells, f"{np.isinf(own).sum()} of {own.size}", verdict])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(errors: np.ndarray) -> Figure:
    figure = Figure(figsize=(8.4, 4.2), layout="constrained")
    axes = figure.subplots()
    top = 2 * np.ma.masked_invalid(quartiles(errors)).max()
    # Several curves coincide, so each gets a hollow marker of its own.
    for (name, (_, colour, style)), own, marker in zip(METHODS.items(), errors, "os^x+v", strict=True):
        low, median, high = quartiles(own)
        axes.plot(G_ERRORS, median, style + marker, color=colour, fillstyle="none", markersize=7, label=name)
        axes.fill_between(G_ERRORS, low.clip(max=top), high.clip(max=top), color=colour, alpha=0.12, lw=0)
    axes.set(xlabel="Error in g (%)", ylabel="Error of the gain from the recovered cost (%)", yscale="log")
    axes.set_ylim(top=top)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set_title(f"±{NOISE:.0%} noise: median and quartiles of {errors.shape[-1]} seeds", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--plot", type=Path, default=Path("outputs/noise.png"))
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    errors, verdicts = study(options.seeds)
    print(f"Gain error in %: the median of {options.seeds} seeds, and the worst in brackets.\n")
    print(table(errors, verdicts))
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    plot(errors).savefig(options.plot, dpi=130)
    print(f"\nThe plot is in {options.plot}.")


if __name__ == "__main__":
    main()
