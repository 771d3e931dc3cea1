"""From a section of the config to the call or the object that it describes."""

import inspect
import os
import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torchioc.errors import DataError

Section: TypeAlias = dict[str, Any]
T = TypeVar("T")


def check_keys(name: str, section: Any, known: Iterable[str], needed: bool = True) -> None:
    """Hydra takes any key after a +, and a misspelt one must not pass in silence."""
    keys = list(known)
    if not isinstance(section, dict):
        raise DataError(f"{name}={section!r} replaces a whole section. Set its keys: {', '.join(keys)}.")
    if unknown := [key for key in section if key not in keys]:
        raise DataError(f"{unknown[0]!r} is not a key of {name}. Its keys are: {', '.join(keys)}.")
    if needed and (missing := [key for key in keys if key not in section]):
        raise DataError(f"{missing[0]!r} was removed from {name}, and a run needs it. Leave out the ~.")


def call(function: Callable[..., T], name: str, first: Any, section: Section) -> T:
    """`function(first, **section)`, for a section that holds the function's other keywords."""
    check_keys(name, section, list(inspect.signature(function).parameters)[1:], needed=False)
    return function(first, **section)


def build(name: str, section: Any) -> Any:
    """The object that a section's `_target_` names. Any other value stands for itself."""
    if not isinstance(section, dict):
        return section
    if not section.get("_target_"):
        raise DataError(f"{name} names no class or function. Set {name}._target_ to its dotted path.")
    # A console script does not look for modules in the working folder, where users keep theirs.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return instantiate(section, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__
        if isinstance(cause, DataError):
            raise DataError(f"{name}: {cause}") from cause
        reason = str(cause or error).splitlines()[0].rstrip(".:")
        raise DataError(
            f"{name}: {section['_target_']} cannot be built: {reason}. Check {name}._target_, which must be "
            "installed or lie in the working folder, and the keys beside it."
        ) from error
