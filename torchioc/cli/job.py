"""One run of the command: from a config to a folder of results."""

import json
import math
import sys
import time
import warnings
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from torchioc.cli.dynamics import as_system, build_system, known_dynamics
from torchioc.cli.folders import FIT, REPORT, RESULT
from torchioc.cli.learner import build_learner
from torchioc.cli.logs import read_log
from torchioc.cli.method import build_method
from torchioc.cli.sections import Section, build, check_keys
from torchioc.cli.simulated import Simulation
from torchioc.data.trajectories import Trajectories
from torchioc.diagnostics.verification import Verification, verify
from torchioc.errors import FitWarning
from torchioc.inverse.training.settings import is_main_process
from torchioc.pipeline import fit
from torchioc.report.page import write_report
from torchioc.report.tables import share
from torchioc.result import Fit

_PASSED_ON = ("structure", "setpoint", "input_limits", "discount", "seed", "device")


def run(config: Section, folder: Path) -> None:
    system = build_system(config["system"])
    bases = {f"{role}_basis": build(f"basis.{role}", section) for role, section in config["basis"].items()}
    method, unused = build_method(config, [bases["value_basis"], bases["cost_basis"]], folder)
    demos = _demonstrations(config, system)
    learner = build_learner(config["learner"], system, demos)
    f, g = known_dynamics(config["dynamics"], system, learner is not None)

    _announce("Fitting")
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the summary opens with the same words
        options = {key: config[key] for key in _PASSED_ON}
        found = fit(demos, g=g, f=f, learner=learner, method=method, **bases, **options)
    seconds = time.perf_counter() - started
    if not is_main_process():
        return

    # Saved first, so that an interrupt in a later step loses no training.
    found.save(folder / FIT)
    if config["export"]:
        found.export(folder / f"cost.{config['export']}")
    _say(found.summary())
    if unused:
        _say(f"Not used, since the method was {found.method}: {', '.join(unused)}. Add method=sgd for them.")
    verification = _verification(config, found, system)
    _write_result(found, verification, seconds, folder / RESULT)
    write_report(found, folder / REPORT, verification)
    _say(f"\nReport: {folder / REPORT}\nBeside it: {RESULT}, and {FIT} for torchioc.load.")


def _demonstrations(config: Section, system: Any) -> Trajectories:
    if config["data"]["source"] == "file":
        return read_log("data", config["data"])
    check_keys("data", config["data"], [field.name for field in fields(Simulation)])
    _announce("Simulating the expert")
    return Simulation(**config["data"]).demonstrations(as_system(system, "data=simulated"), config["seed"])


def _verification(config: Section, found: Fit, system: Any) -> Verification | None:
    if config["data"]["source"] == "file" or not config["verify"]:
        return None
    _announce("Solving the forward problem with the recovered cost")
    result = verify(found, system)
    if result.failed_solves:
        _say(f"\nVerified from new starts: {result.failed_solves} forward solves with this cost failed.")
    else:
        errors = f"{share(result.forward_error)} (median), {share(result.worst_error)} (worst)"
        _say(f"\nVerified from new starts: the optimal input under this cost is off by {errors}.")
    return result


def _write_result(found: Fit, verification: Verification | None, seconds: float, path: Path) -> None:
    figures = None
    if verification is not None:
        # JSON has no infinity.
        figures = {
            key: value if math.isfinite(value) else None for key, value in asdict(verification).items()
        }
    result = found.to_dict() | {"verify": figures, "fit_seconds": round(seconds, 3)}
    entries = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in result.items()]
    path.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")


def _announce(step: str) -> None:
    if sys.stderr.isatty() and is_main_process():
        print(f"{step}...", file=sys.stderr)


def _say(text: str) -> None:
    # Flushed, since a sweep's worker processes would otherwise print only as they exit.
    print(text, flush=True)
