"""Quadratic, quartic and MLP bases on systems whose cost is no polynomial, by a Hydra sweep for each.

    python experiments/bases.py [--folder DIR] [--systems NAME ...]

The table gives the forward error (the relative error of the optimal input under the recovered cost, median
over eight new starts), the status and the time of the fit. Sweeps that DIR already holds are not run again.
The plot sets the recovered Q and policy against the true ones along new runs. Costs that give the same policy
differ in Q, so a right answer lies on the diagonal in the lower row, and need not in the upper one.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure

import torchioc as ioc
from torchioc.cli.folders import FIT, RESULT
from torchioc.forward import demonstrate
from torchioc.report.drawing import grid
from torchioc.systems import CartPole, ConverseSystem, Pendulum, Quadrotor, System

BASES = {"polynomial": "quadratic", "quartic": "quartic", "mlp": "MLP"}
COLOURS = {"polynomial": "#8a94a0", "quartic": "#e08a1e", "mlp": "#1763b8"}
USAGE = "usage.json"


class Study(NamedTuple):
    system: System
    overrides: list[str]
    bases: tuple[str, ...] = tuple(BASES)


NO_QUARTIC = ("polynomial", "mlp")  # in 12 states a quartic has more terms than a fit allows


def converse(n_states: int, runs: int) -> Study:
    sizes = [f"system.n_states={n_states}", f"system.n_inputs={n_states // 3}", f"data.runs={runs}"]
    system = ConverseSystem(n_states, n_states // 3)
    return Study(system, ["experiment=converse", *sizes], NO_QUARTIC)


STUDIES = {
    "pendulum": Study(Pendulum(), ["experiment=pendulum"]),
    "cartpole": Study(CartPole(), ["experiment=cartpole"]),
    "quadrotor12": Study(Quadrotor(), ["experiment=quadrotor12"], NO_QUARTIC),
    "converse12": converse(12, 512),
    "converse24": converse(24, 1024),
    "converse48": converse(48, 2048),
}


def sweep(study: Study, folder: Path) -> None:
    """Runs the sweep in a process of its own, whose CPU time and peak memory are kept beside its results."""
    command = [sys.executable, "-c", "from torchioc.cli import main; main()", "-m", *study.overrides]
    command += [f"basis={','.join(study.bases)}", f"hydra.sweep.dir='{folder}'"]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=sys.stderr).pid, 0)
    if status:
        sys.exit(f"The sweep failed. Remove {folder} before trying again.")
    peak = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    (folder / USAGE).write_text(json.dumps({"seconds": usage.ru_utime + usage.ru_stime, "GiB": peak}))


def row(name: str, folder: Path) -> str:
    cells = dict.fromkeys(BASES, "too many terms")
    for job, basis in enumerate(STUDIES[name].bases):
        result = json.loads((folder / str(job) / RESULT).read_text(encoding="utf-8"))
        error = result["verify"]["forward_error"]
        figure = "no solution" if error is None else f"{float(f'{100 * error:.2g}'):g} %"
        cells[basis] = f"{figure}, `{result['status']}`, {result['fit_seconds']:.0f} s"
    usage = json.loads((folder / USAGE).read_text())
    return f"| {name} | {' | '.join(cells.values())} | {usage['seconds']:.0f} s, {usage['GiB']:.1f} GiB |"


def plot(folders: dict[str, Path]) -> Figure:
    figure, axes = grid(2, len(folders), 4.6)
    for (name, folder), (costs, inputs) in zip(folders.items(), axes.T, strict=True):
        system, _, bases = STUDIES[name]
        runs = demonstrate(system, system.sample_starts(24, seed=1000), torch.linspace(0, 1, 6))
        truths = {costs: system.Q(runs.x), inputs: runs.u[:, 0]}
        for job, basis in enumerate(bases):
            fit = ioc.load(folder / str(job) / FIT, g=system.g)
            found = fit.Q(runs.x) * system.R.trace() / fit.R.trace(), fit.policy(runs.x)[:, 0]
            for (panel, truth), values in zip(truths.items(), found, strict=True):
                panel.scatter(truth, values, s=5, color=COLOURS[basis], label=BASES[basis])
        for (panel, truth), quantity in zip(truths.items(), ("Q", "u₁"), strict=True):
            low, high = float(truth.min()), float(truth.max())
            panel.axline((0, 0), slope=1, color="black", linewidth=0.6)
            panel.set(xlabel=f"true {quantity}", ylim=(low - (high - low) / 4, high + (high - low) / 2))
        costs.set_title(name, fontsize=10)
    axes[0, 0].set_ylabel("recovered Q")
    axes[1, 0].set_ylabel("recovered u₁")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, markerscale=2)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--folder", type=Path, default=Path("outputs/bases"))
    parser.add_argument("--systems", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    options = parser.parse_args()
    folders = {name: options.folder / name for name in options.systems}
    for name, folder in folders.items():
        if not (folder / USAGE).exists():
            sweep(STUDIES[name], folder)
    print(f"| system | {' | '.join(BASES.values())} | whole sweep: CPU time, peak memory |\n{'| --- ' * 5}|")
    print("\n".join(row(name, folder) for name, folder in folders.items()))
    plot(folders).savefig(options.folder / "bases.png", dpi=130)
    print(f"\nThe plot is in {options.folder / 'bases.png'}.")


if __name__ == "__main__":
    main()
