"""One run of the command: from a config to a folder of results."""

import json
import math
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

from torchioc.cli.folders import FIT, REPORT, RESULT
from torchioc.cli.method_section import build_method
from torchioc.cli.sections import Section, build
from torchioc.cli.task import build_task
from torchioc.cli.vocabulary import spelling
from torchioc.data.files import replacing
from torchioc.errors import DataError, FitWarning
from torchioc.methods.sgd.sgd_method import is_main_process
from torchioc.report.page import write_report
from torchioc.report.text import share
from torchioc.result.fit import Fit, load


def run(config: Section, folder: Path) -> dict[str, Any] | None:
    """Gives what result.json holds. The further processes of DDP give nothing."""
    bases = {f"{role}_basis": build(f"basis.{role}", section) for role, section in config["basis"].items()}
    method, unused = build_method(config, [bases["value_basis"], bases["cost_basis"]], folder)
    if config["gain"] is None:
        _announce("Reading the log" if config["data"]["source"] == "file" else "Simulating the expert")
    solve, verify = build_task(config, bases | {"method": method})

    _announce("Fitting")
    started = time.perf_counter()
    with warnings.catch_warnings(), _interrupts() as interrupts:
        warnings.simplefilter("ignore", FitWarning)  # the summary opens with the same words
        found = solve()
    seconds = time.perf_counter() - started
    if not is_main_process():
        return None

    # Saved first, so that an interrupt in a later step loses no training.
    found.save(folder / FIT)
    if config["export"]:
        found.export(folder / f"cost.{config['export']}")
    _say(found.summary() + spelling(found.advice))
    if unused:
        _say(f"Not used, since the method was {found.method}: {', '.join(unused)}. Add method=sgd for them.")
    verification = None
    if verify and config["verify"] and not interrupts:
        _announce("Solving the forward problem with the recovered cost")
        verification = verify(found)
        _say(f"\nVerification: {_in_words(verification)}.")
    result = _write_result(found, verification, seconds, folder / RESULT)
    write_report(found, folder / REPORT, verification)
    _say(f"\nReport: {folder / REPORT}")
    _say(f"Beside it: {RESULT}, and {FIT} for torchioc.load.{_needs(folder / FIT)}")
    if interrupts:
        raise KeyboardInterrupt(interrupts[0])
    return result


@contextmanager
def _interrupts() -> Iterator[list[int]]:
    """Training answers Ctrl-C and SIGTERM with its best estimate. The command keeps that, and then stops."""
    seen: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        seen.append(number)
        raise KeyboardInterrupt(number)

    if threading.current_thread() is not threading.main_thread():
        yield seen
        return
    earlier = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield seen
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _needs(path: Path) -> str:
    """What loading will ask for."""
    try:
        load(path)
    except DataError as error:
        return f" {error}"
    return ""


def _in_words(figures: dict[str, float]) -> str:
    if figures["failed_solves"]:
        return f"{figures['failed_solves']} of the forward solves with this cost failed"
    if "recovered_vs_expert" in figures:
        return (
            f"model-free RL on this cost gives the expert's gain to {share(figures['recovered_vs_expert'])}"
        )
    errors = f"{share(figures['forward_error'])} (median), {share(figures['worst_error'])} (worst)"
    return f"from new starts, this cost gives the expert's input to {errors}"


def _write_result(
    found: Fit, verification: dict[str, float] | None, seconds: float, path: Path
) -> dict[str, Any]:
    # JSON has no infinity.
    figures = {key: value if math.isfinite(value) else None for key, value in (verification or {}).items()}
    result = found.to_dict() | {"verify": figures or None, "fit_seconds": round(seconds, 3)}
    entries = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in result.items()]
    with replacing(path) as file:
        file.write(("{\n" + ",\n".join(entries) + "\n}\n").encode())
    return result


def _announce(step: str) -> None:
    # The further processes of DDP join their group only once training starts.
    if sys.stderr.isatty() and os.environ.get("LOCAL_RANK", "0") == "0":
        print(f"{step}...", file=sys.stderr)


def _say(text: str) -> None:
    try:
        # Flushed, since a sweep's worker processes would otherwise print only as they exit.
        print(text, flush=True)
    except BrokenPipeError:
        # A reader that has seen enough, as in `torchioc | head`, must not cost the run its files.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
