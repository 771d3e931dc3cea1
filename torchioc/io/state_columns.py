"""The names of the selected signals, and which states the keywords of `read_trajectories` mean."""

import re
from os.path import commonprefix
from typing import Any, NamedTuple

from torchioc.errors import DataError
from torchioc.io.contents import folded
from torchioc.io.options import Preparation
from torchioc.io.selectors import as_list
from torchioc.io.signals import Recording, Signal


class StateColumns(NamedTuple):
    """What becomes of the selected states. Numbers are their positions as selected."""

    kept: list[int]  # all but the scalar part of each quaternion
    quaternions: list[list[int]]  # each as w, x, y, z
    angles: list[int]
    rates: list[int]
    names: list[str]  # of those kept, and then of the rates


def state_columns(recording: Recording, options: Preparation) -> StateColumns:
    states = recording.of("states")
    names = dict(enumerate(distinct_names(states)))
    spellings = {i: [name, states[i].name, states[i].selector] for i, name in names.items()}
    parts = _chosen(options.quaternion, "quaternion", spellings)
    if len(parts) % 4:
        raise DataError(f"quaternion lists {len(parts)} states. List four for each quaternion.")
    quaternions = []
    for start in range(0, len(parts), 4):
        group = parts[start : start + 4]
        stem = commonprefix([states[i].name for i in group])  # noqa: RUF071 (these are no paths)
        by_letter = {states[i].name.removeprefix(stem)[:1].lower(): i for i in group}
        scalar, *vector = [by_letter[axis] for axis in "wxyz"] if set(by_letter) == set("wxyz") else group
        quaternions.append([scalar, *vector])
        del names[scalar]
        stem = re.sub(r"[\W_]+$", "", stem) or "attitude"
        names |= {i: f"{stem}_{axis}" for i, axis in zip(vector, "xyz", strict=True)}
    given = [str(name) for name in as_list(options.state_names)]
    names |= dict(zip(names, given, strict=False))
    spellings = {i: [name, *spellings[i]] for i, name in names.items()}
    rates = sorted(_chosen(options.rates, "rates", spellings))
    if len(given) not in (0, len(names), len(names) + len(rates)):
        raise DataError(f"state_names has {len(given)} names for {len(names)} states. Give one for each.")
    return StateColumns(
        kept=list(names),
        quaternions=quaternions,
        angles=[i for i in _chosen(options.unwrap, "unwrap", spellings) if i not in parts],
        rates=rates,
        names=[*names.values(), *(given[len(names) :] or [f"{names[i]}_dot" for i in rates])],
    )


def _chosen(choice: Any, argument: str, spellings: dict[int, list[str]]) -> list[int]:
    """The positions of the states that `choice` lists, by name or by the selector that chose them."""
    if isinstance(choice, bool):
        return list(spellings) if choice else []
    chosen = []
    for item in map(str, as_list(choice)):
        found = (
            [i for i, forms in spellings.items() if item in forms]
            or [i for i, forms in spellings.items() if folded(item) in map(folded, forms)]
            or [i for i, forms in spellings.items() if forms[0].startswith((f"{item}[", f"{item}."))]
        )
        if not found:
            names = ", ".join(forms[0] for forms in spellings.values())
            raise DataError(f"{argument} lists {item!r}, which is no state. Choose from: {names}.")
        chosen += found
    return list(dict.fromkeys(chosen))


def distinct_names(signals: list[Signal]) -> list[str]:
    """Names that differ from each other, and that cannot be taken for numbers in an equation."""
    names = [
        s.name if s.name and not s.name.isdecimal() else f"column{s.name or s.selector}" for s in signals
    ]
    return [
        f"{name}_{names[: i + 1].count(name)}" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]
