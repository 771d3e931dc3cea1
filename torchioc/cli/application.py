"""Starting Hydra, and ending with a short message where the user made a mistake."""

import os
import sys
from pathlib import Path
from typing import cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchioc.cli.arguments import prepare
from torchioc.cli.checks import check_config
from torchioc.cli.sections import Section
from torchioc.errors import DataError

_INTERRUPTED = 130


def main() -> None:
    """Run the command in `sys.argv`. HYDRA_FULL_ERROR=1 brings tracebacks back."""
    debugging = os.environ.get("HYDRA_FULL_ERROR") == "1"
    typed = sys.argv
    # Lightning's DDP relaunches sys.argv, so the prepared arguments must stand there.
    sys.argv = [typed[0], *prepare(typed[1:] or ["--help"])]
    # Hydra then raises, where it would print a traceback itself.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main("pkg://torchioc.conf", "config", version_base="1.3")(
            lambda config: _job(config, typed[1:])
        )()
    except (DataError, HydraException, OmegaConfBaseException, OSError) as error:
        if debugging:
            raise
        sys.exit(f"torchioc: {_explanation(error)}")
    except KeyboardInterrupt:
        print("torchioc: interrupted.", file=sys.stderr)
        sys.exit(_INTERRUPTED)
    finally:
        sys.argv = typed
        if not debugging:
            del os.environ["HYDRA_FULL_ERROR"]


def _job(config: DictConfig, typed: list[str]) -> None:
    state = HydraConfig.get()
    sections = cast(Section, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    on_slurm = state.runtime.choices["hydra/launcher"] == "submitit_slurm"
    check_config(sections, sweeping_in_place=state.mode == RunMode.MULTIRUN and not on_slurm)
    # Imported late because they bring torch, which --help must not wait for.
    from torchioc.cli.logs import lacks_columns, listing

    for name in ("data", "learner"):
        if lacks_columns(sections[name]):
            print(listing(name, sections, typed))
            return
    from torchioc.cli.job import run

    run(sections, Path(state.runtime.output_dir))


def _explanation(error: Exception) -> str:
    if not isinstance(error, HydraException | OmegaConfBaseException):
        return str(error)
    text = str(error).split("Config search path:")[0].split("See https://")[0].strip()
    cause = error.__cause__
    if text.startswith("Could not override") and isinstance(cause, OmegaConfBaseException):
        keys = cause.parent_node
        if OmegaConf.is_dict(keys):
            names = ", ".join(str(key) for key in keys if key not in ("hydra", "source"))
            return f"{text.splitlines()[0]} The keys there are: {names}. Add a new one with a leading +."
    return f"{text}\nSee torchioc --help."
