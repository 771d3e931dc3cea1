"""The errors and warnings that users meet."""

from collections.abc import Iterable
from importlib import import_module
from types import ModuleType


class DataError(ValueError):
    """The input cannot be used; the message gives the cause and the cure."""


class DivergenceError(DataError):
    """A simulated or live plant ran away under the policy that it was given."""


class FitWarning(UserWarning):
    """A fit ended with a status other than `ok`."""


def check_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise DataError(f"{argument}={value!r} is not known. Choose one of: {', '.join(names)}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise DataError(
            f"This needs the package {module}, which is not installed. "
            f'In the torchioc source folder, run: pip install ".[{extra}]"'
        ) from error
