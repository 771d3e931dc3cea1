"""Starting Hydra, and ending with a short message where the user made a mistake."""

import os
import signal
import sys
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchioc import __version__
from torchioc.cli.arguments import prepare
from torchioc.cli.sections import Section
from torchioc.cli.sweep import SweepJob, objective_of
from torchioc.cli.usage import usage
from torchioc.cli.validation import check_config
from torchioc.cli.vocabulary import spelling
from torchioc.errors import DataError

_MISTAKES = (DataError, HydraException, OmegaConfBaseException, OSError)
_PLUGINS = {"launcher/joblib": "sweeps", "launcher/submitit": "slurm", "sweeper/optuna": "search"}
_CONFIG_OPTIONS = ("--config-dir", "--config-name", "--config-path", "-cd", "-cn", "-cp")


def main() -> None:
    """Run the command in `sys.argv`. HYDRA_FULL_ERROR=1 brings tracebacks back."""
    command = sys.argv
    typed = command[1:]
    if not typed or {"-h", "--help"} & set(typed):
        return print(usage())
    if "--version" in typed:
        return print(f"torchioc {__version__}")
    if typed[0] == "--check-device":
        return _check_device(*typed[1:])
    if {"-m", "--multirun"} & set(typed) and {"-c", "--cfg"} & set(typed):
        sys.exit("torchioc: --cfg shows one job. Leave out -m, and give each key one value.")
    debugging = os.environ.get("HYDRA_FULL_ERROR") == "1"

    def job(config: DictConfig) -> float | None:
        try:
            return _job(config, typed)
        except _MISTAKES as error:
            # A sweep goes on to its other jobs. Alone, leaving at once spares Hydra's list of the overrides.
            if debugging or HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            sys.exit(_explanation(error))

    # Lightning's DDP relaunches sys.argv, so the prepared arguments must stand there.
    sys.argv = [command[0], *_options_first(prepare(typed))]
    # Hydra then raises, where it would print a traceback itself.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main("pkg://torchioc.conf", "config", version_base="1.3")(job)()
    except _MISTAKES as error:
        if debugging:
            raise
        sys.exit(_explanation(error))
    except KeyboardInterrupt as interrupt:
        print("torchioc: interrupted.", file=sys.stderr)
        sys.exit(128 + (signal.SIGTERM if interrupt.args == (signal.SIGTERM,) else signal.SIGINT))
    finally:
        sys.argv = command
        if not debugging:
            del os.environ["HYDRA_FULL_ERROR"]


def _check_device(name: str = "cuda", *kinds: str) -> None:
    from torchioc.cli.device_check import check_device

    try:
        sys.exit(not check_device(name, list(kinds)))
    except DataError as error:
        sys.exit(f"torchioc: {error}")


def _options_first(arguments: list[str]) -> list[str]:
    """Lightning appends overrides for the further processes of DDP, and Hydra wants all in a row."""
    named = {
        i for i, word in enumerate(arguments) if word.partition("=")[0] in (*_CONFIG_OPTIONS, "--run", "-r")
    }
    options = named | {i + 1 for i in named if arguments[i] in _CONFIG_OPTIONS}
    return [word for _, word in sorted(enumerate(arguments), key=lambda pair: pair[0] not in options)]


def _job(config: DictConfig, typed: list[str]) -> float | None:
    """Gives the objective, for a sweeper to minimise."""
    state, objective = HydraConfig.get(), config.get("objective")
    folder, row = Path(state.runtime.output_dir), None
    if state.mode == RunMode.MULTIRUN:
        root = Path(*folder.parts[: len(folder.parts) - len(Path(str(state.sweep.subdir)).parts)])
        row = SweepJob(root, folder, int(state.job.num), list(state.overrides.task))
        row.started()
    try:
        result = _result(config, typed, folder)
        if row and result:
            row.finished(result, objective)
    except (Exception, KeyboardInterrupt) as error:
        if row:
            row.failed(str(error) if isinstance(error, _MISTAKES) else repr(error))
        raise
    return objective_of(result, objective) if result and objective else None


def _result(config: DictConfig, typed: list[str], folder: Path) -> dict[str, Any] | None:
    state = HydraConfig.get()
    sections = cast(Section, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    on_slurm = state.runtime.choices["hydra/launcher"] == "submitit_slurm"
    check_config(sections, sweeping_in_place=state.mode == RunMode.MULTIRUN and not on_slurm)
    # Imported late because they bring torch, which --help and a mistyped key must not wait for.
    from torchioc.cli.logs import lacks_columns, listing

    for name in ("data", "learner"):
        if sections["scenarios"] is None and lacks_columns(sections[name]):
            print(listing(name, sections, typed))
            return None
    from torchioc.cli.job import run

    return run(sections, folder)


def _explanation(error: Exception) -> str:
    if not isinstance(error, HydraException | OmegaConfBaseException):
        return f"torchioc: {error}{spelling(str(error))}"
    text = "torchioc: " + str(error).split("Config search path:")[0].split("See https://")[0].strip()
    cause = error.__cause__
    if "Could not override" in text and isinstance(cause, OmegaConfBaseException):
        keys = cause.parent_node
        if OmegaConf.is_dict(keys):
            names = ", ".join(str(key) for key in keys if key not in ("hydra", "source"))
            return f"{text.splitlines()[0]} The keys there are: {names}. Add a new one with a leading +."
    if extra := next((extra for name, extra in _PLUGINS.items() if f"'hydra/{name}" in text), None):
        return (
            f'{text.splitlines()[0]}. Install the extra that brings it: pip install ".[{extra}]" in a clone.'
        )
    if "missing EQUAL" in text:
        return f"{text.splitlines()[0]}. Every argument is key=value. See torchioc --help."
    return f"{text}\nSee torchioc --help."
