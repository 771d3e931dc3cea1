"""Command-line arguments as people type them, rewritten for Hydra's grammar.

Hydra rejects commas, brackets, `=` and accents outside quotes, and real paths and column names have them all.
"""

import glob
import os
import re
import shlex
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

_PATH = re.compile(r"(data|learner)\.path|method\.resume")
_FOLDER = re.compile(r"hydra\.(run|sweep)\.dir|method\.log_dir")
_MATRIX = re.compile(r"dynamics\.([fg]|period)|system\.[ABQR]|gain")
_NAMES = re.compile(
    r"(data|learner)\.(time|states|inputs|(input_)?reference|run_(id|end)|sheet|search|unwrap|quaternion|rates)"
    r"|(data|learner)\.context"
    r"|\w+\.(state|input)_names|basis\.\w+\.terms"
)
_ONE_BASIS = re.compile(r"basis\.(value|cost|input)=(?!null)\w[\w,]*")
_WHERE = re.compile(r"(data|learner)\.where")
_DECIMAL = re.compile(r"(data|learner)\.decimal")
# Values that are already in Hydra's grammar: quoted, null, or a sweep function.
_QUOTED = r"'(\\.|[^'\\])*'|\"(\\.|[^\"\\])*\""
_HYDRAS_OWN = re.compile(rf"{_QUOTED}|(?i:null)|(choice|range|glob)\(.*\)|")
_SCALAR = re.compile(r"-?\d+|(?i:true|false)|\$\{[\w.]+\}")
_LITERAL = re.compile(r"[-+.\deE\s,\[\]]+|\{.*\}")
_RANGE = re.compile(r"([-+.\deE\s,\[\]]|null|inf)*\d([-+.\deE\s,\[\]]|null|inf)*")
_OPEN_QUOTE = re.compile(rf"\s*({_QUOTED})")


def prepare(arguments: list[str]) -> list[str]:
    """Quote paths and selectors, and let a path choose its group. A second pass changes nothing."""
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    keys = {argument.partition("=")[0].lstrip("+") for argument in arguments}
    implied = [
        f"{group}=file" for group in ("data", "learner") if f"{group}.path" in keys and group not in keys
    ]
    prepared = [_prepared(argument, sweeping) for argument in arguments]
    # argparse wants the overrides in a row.
    first = next((i for i, argument in enumerate(prepared) if "=" in argument and argument[0] != "-"), 0)
    return [*prepared[:first], *implied, *prepared[first:]]


def _prepared(argument: str, sweeping: bool) -> str:
    if _ONE_BASIS.fullmatch(argument):
        return argument.replace(".", "/")  # Hydra writes a nested group with a slash
    left, equals, value = argument.partition("=")
    key = left.lstrip("+")
    if not equals or (_HYDRAS_OWN.fullmatch(value) and not _exists(value)):
        return argument
    if _FOLDER.fullmatch(key) or _DECIMAL.fullmatch(key):
        return f"{left}={_quoted(value)}"
    if _PATH.fullmatch(key) or (_MATRIX.fullmatch(key) and not _LITERAL.fullmatch(value)):
        return f"{left}={','.join(map(_path, _split_paths(value) if sweeping else [value]))}"
    if _WHERE.fullmatch(key):
        return f"{left}={','.join(map(_conditions, _split(value)))}"
    if _NAMES.fullmatch(key):
        return f"{left}={','.join(map(_selector, _split(value)))}"
    return argument


def _path(text: str) -> str:
    if _exists(text):
        return _quoted(text.replace("${", r"\${"))
    if _is_list(text):
        return f"[{','.join(map(_path, _split_paths(text[1:-1])))}]"
    if _is_dict(text):
        return "{" + ",".join(f"{unquoted(name)}:{_path(path)}" for name, path in _items(text)) + "}"
    return text if _HYDRAS_OWN.fullmatch(text) else _quoted(text)


def _selector(text: str) -> str:
    if _is_list(text):
        return f"[{','.join(map(_selector, _split(text[1:-1])))}]"
    return text if _HYDRAS_OWN.fullmatch(text) or _SCALAR.fullmatch(text) else _quoted(text)


def _conditions(text: str) -> str:
    """{signal:value} as a list of pairs, because the keys of Hydra's dicts cannot be quoted."""
    if not _is_dict(text):
        return text
    pairs = []
    for name, value in _items(text):
        value = f"[{value[1:-1]}]" if value.startswith("(") else value
        pairs.append(f"[{_selector(name)},{value if _RANGE.fullmatch(value) else _selector(value)}]")
    return f"[{','.join(pairs)}]"


def _is_dict(text: str) -> bool:
    return text.startswith("{") and text.endswith("}") and ":" in text


def _items(text: str) -> list[tuple[str, str]]:
    """The names and values of {name:value,…}. A comma with no colon after it is part of a value."""
    items: list[tuple[str, str]] = []
    for item in _split(text[1:-1]):
        if match := re.fullmatch(rf"(?P<name>{_QUOTED}|[^:]+):(?P<value>.*)", item):
            items.append((match["name"].strip(), match["value"].strip()))
        elif items:
            items[-1] = items[-1][0], f"{items[-1][1]},{item}"
    return items


def unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(_QUOTED, text) else text


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _exists(text: str) -> bool:
    """Whether `text` is a file or folder, a glob with matches, or `file:name`."""
    path = os.path.expanduser(text)
    stem, _, name = path.rpartition(":")
    if os.path.exists(path) or (os.path.isfile(stem) and "," not in name):
        return True
    return "*" in path and any(glob.iglob(path.replace("[", "[[]"), recursive=True))


def _split_paths(text: str) -> list[str]:
    """Split at the commas that are no part of an existing file's name."""
    paths = []
    while text and not _exists(text):
        ends = [match.start() for match in re.finditer(",", text)]
        whole = [end for end in ends if _exists(text[:end].strip())]
        end = max(whole) if whole else next(iter(_commas(text)), len(text))
        paths.append(text[:end].strip())
        text = text[end + 1 :].strip()
    return [*paths, text] if text else paths


def _split(text: str) -> list[str]:
    cuts = _commas(text)
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _commas(text: str) -> list[int]:
    return [i for i, depth in _depths(text) if text[i] == "," and depth == 0]


def _is_list(text: str) -> bool:
    closed = [i for i, depth in _depths(text) if depth == 0]
    return text.startswith("[") and text.endswith("]") and closed == [len(text) - 1]


def _depths(text: str) -> list[tuple[int, int]]:
    """The bracket depth after each letter outside quotes. A quote opens only an item, since x' is a name."""
    depths, depth, i = [], 0, 0
    while i < len(text):
        if (i == 0 or text[i - 1] in "[{:,") and (quoted := _OPEN_QUOTE.match(text, i)):
            i = quoted.end()
            continue
        depth = max(0, depth + (text[i] in "[({") - (text[i] in "])}"))
        depths.append((i, depth))
        i += 1
    return depths


def typed(key: str, value: Any) -> str:
    """One override as it is typed into a shell, with inner quotes only where `prepare` needs them."""
    return shlex.quote(f"{key}={_typed_value(value)}")


def _typed_value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_typed_value, value))}]"
    if not isinstance(value, str):
        return "null" if value is None else str(value)
    plain = _selector(f"[{value},0]") == f"[{_quoted(value)},0]" and "${" not in value
    return value if plain else _quoted(value.replace("${", r"\${"))
