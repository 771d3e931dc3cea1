"""The paper's three studies, without a model: its accuracy beside ours, and its convergence plots.

    python experiments/paper.py [--seeds N] [--plot FILE]

Within a seed, all methods get the same learner's record. The MuJoCo study needs the mujoco extra.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

import torch
from baselines import gain_error
from matplotlib.figure import Figure
from tqdm import tqdm

import torchioc as ioc
from torchioc.forward import demonstrate, linearize
from torchioc.identification.learner.probing import record_learner
from torchioc.methods.paper.attitude_study import NINE_TERMS, RegulatedQuadrotor
from torchioc.methods.paper.gains import ScalarGains
from torchioc.methods.paper.mujoco_study import MujocoStudy
from torchioc.systems import LinearSystem, NonlinearExample, Plant, SimulatedPlant

ATTITUDE_START = ioc.Paper(Q=torch.eye(6), R=[[0.8, 0, 0], [0, 0.5, 0], [0, 0, 0.7]])


@dataclass(frozen=True)
class Study:
    name: str
    printed: str  # the same score for the result that the paper prints
    demos: ioc.Trajectories
    plant: Plant
    bases: dict[str, Any]
    start: ioc.Paper
    alpha: float | None  # the paper's gain, where it gives one
    score: Callable[[ioc.Fit], float]


def clock(steps: int) -> torch.Tensor:
    return 0.001 * torch.arange(steps + 1, dtype=torch.float64)


def first_example(seed: int) -> Study:
    def distance(fit: ioc.Fit) -> float:
        """From the equivalent costs (1 + 2c)x1² − 2c·x1x2 + x2², in the Frobenius norm."""
        Q = fit.Q_matrix
        c = float(Q[0, 0] - 1 - Q[0, 1]) / 3
        return float((Q - Q.new_tensor([[1 + 2 * c, -c], [-c, 1]])).norm())

    system, start = NonlinearExample(), ioc.Paper(Q=[[0.5, 0], [0, 1.5]], R=0.8)
    demos, plant = demonstrate(system, [2, 2], clock(8000)), SimulatedPlant(system, 0.001)
    name, bases = "First example: Q from the family", {"input_basis": system.input_basis}
    return Study(name, "2.8e-03", demos, plant, bases, start, 0.003, distance)


def quadrotor(seed: int) -> Study:
    def error(fit: ioc.Fit) -> float:
        return gain_error(LinearSystem(*linearize(system), system.Q_matrix), fit.Q_matrix, fit.R)

    system = RegulatedQuadrotor()
    demos, plant = demonstrate(system, [1.5, 1.7, 1.8, 0, 0, 0], clock(5000)), SimulatedPlant(system, 0.001)
    bases = {"value_basis": NINE_TERMS}
    return Study("Quadrotor: gain", "2.6e-03", demos, plant, bases, ATTITUDE_START, 1e-6, error)


def mujoco(seed: int) -> Study:
    def error(fit: ioc.Fit) -> float:
        return rig.verify(fit.Q_matrix, fit.R)["recovered_vs_riccati"]

    rig, bases = MujocoStudy(seed), {"value_basis": NINE_TERMS}
    return Study("MuJoCo: gain", "a plot only", rig.demos, rig.plant, bases, ATTITUDE_START, None, error)


def fits(study: Study, seed: int) -> dict[str, ioc.Fit]:
    origin, rest = 0 * study.demos.x[0], 0 * study.demos.u[0]
    record = record_learner(ioc.Probing(study.plant), study.demos, origin, rest, None, seed)
    methods: dict[str, Any] = {"paper": study.start, "sgd": ioc.SGD(progress_bar=False), "convex": "convex"}
    if study.alpha is not None:
        methods["paper, its own gains"] = replace(study.start, alpha_V=study.alpha)
    with warnings.catch_warnings(action="ignore", category=ioc.FitWarning):
        return {
            name: ioc.fit(study.demos, learner=record, method=method, seed=seed, **study.bases)
            for name, method in methods.items()
        }


def cell(scores: list[tuple[float, str]]) -> str:
    if not scores:
        return ""
    errors, statuses = zip(*scores, strict=True)
    remarks = "".join(f", {statuses.count(status)} {status}" for status in sorted(set(statuses) - {"ok"}))
    return f"{median(errors):.1e} ({max(errors):.1e}{remarks})"


def plot(curves: dict[str, dict[str, list[float]]]) -> Figure:
    figure = Figure(figsize=(4.5 * len(curves), 7), layout="constrained")
    columns = figure.subplots(3, len(curves), sharex="col", squeeze=False).T
    for column, (name, history) in zip(columns, curves.items(), strict=True):
        for axes, (label, values) in zip(column, history.items(), strict=True):
            axes.plot([ScalarGains.updates * k for k in range(len(values))], values)
            axes.set_ylabel(label)
        column[0].set(title=name.split(":")[0], yscale="log")
        column[-1].set_xscale("symlog", linthresh=ScalarGains.updates)
        column[-1].set(xlabel="updates, with the paper's gains", xlim=(0, None))
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", type=Path, default=Path("outputs/paper.png"))
    parser.add_argument("--seeds", type=int, choices=range(1, 101), metavar="N", default=3)
    options = parser.parse_args()
    methods, curves = ["paper, its own gains", "paper", "sgd", "convex"], {}
    lines = [["Study", "As published", *methods], ["---"] * (2 + len(methods))]
    for build in (first_example, quadrotor, mujoco):
        scores: dict[str, list[tuple[float, str]]] = {method: [] for method in methods}
        for seed in tqdm(range(options.seeds), build.__name__, leave=False, disable=None):
            study = build(seed)
            for method, fit in fits(study, seed).items():
                scores[method].append((study.score(fit), fit.status))
                if method == methods[0]:
                    curves.setdefault(study.name, fit.evidence.history)
        lines.append([study.name, study.printed, *map(cell, scores.values())])
    print(f"Errors: the median of {options.seeds} seeds, and the worst in brackets.\n")
    print("\n".join(f"| {' | '.join(line)} |" for line in lines))
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    plot(curves).savefig(options.plot, dpi=110)
    print(f"\nThe convergence plots are in {options.plot}.")


if __name__ == "__main__":
    main()
