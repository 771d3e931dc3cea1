"""From paths, globs and DataFrames to their contents. A file's first bytes tell its format."""

import glob
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from torchioc.errors import DataError, check_choice
from torchioc.io.binary import read_hdf5, read_npy, read_npz
from torchioc.io.contents import Contents, check_size
from torchioc.io.decoding import as_utf8
from torchioc.io.delimited import read_delimited
from torchioc.io.json_text import read_json
from torchioc.io.matlab import read_mat
from torchioc.io.typed_tables import read_excel, read_frame, read_parquet

if TYPE_CHECKING:
    from pandas import DataFrame

Source: TypeAlias = "str | os.PathLike[str] | DataFrame"

_HDF5 = b"\x89HDF\r\n\x1a\n"
_COMPRESSED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")


def list_sources(sources: Any) -> "list[Path | DataFrame]":
    import pandas as pd

    if isinstance(sources, pd.DataFrame):
        return [sources]
    if isinstance(sources, str | os.PathLike):
        return list(_paths(os.path.expanduser(sources)))
    if not isinstance(sources, Iterable) or isinstance(sources, Mapping | bytes) or hasattr(sources, "read"):
        raise DataError(
            f"Cannot read from {type(sources).__name__}. Pass a path, a glob, a DataFrame or a list of "
            "them; arrays go straight into Trajectories."
        )
    found = [source for item in sources for source in list_sources(item)]
    if not found:
        raise DataError("The list of files is empty. Pass at least one path.")
    return found


def _paths(pattern: str) -> list[Path]:
    if os.path.isfile(pattern):
        return [Path(pattern)]
    if os.path.isdir(pattern):
        example = os.path.join(pattern, "*.csv")
        raise DataError(f"{pattern} is a folder. Name a file in it, or several with a glob such as {example}")
    # Brackets in a name are more often literal than a set of letters, so that reading comes first.
    for form in (pattern.replace("[", "[[]"), pattern):
        matches = [name for name in glob.glob(form, recursive=True) if os.path.isfile(name)]
        if matches:
            return [Path(name) for name in sorted(matches, key=_natural_order)]
    raise DataError(f"No file matches {pattern!r}. Check the path; the working folder is {os.getcwd()}.")


def _natural_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


@contextmanager
def blaming(source: "Path | DataFrame", position: int = 0) -> Iterator[None]:
    """Start the message of any DataError with the name of `source`."""
    try:
        yield
    except DataError as error:
        name = source if isinstance(source, Path) else f"DataFrame {position}"
        raise DataError(f"{name}: {error}") from error.__cause__


def load(
    source: "Path | DataFrame",
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Contents:
    if decimal is not None:
        check_choice("decimal", decimal, [".", ","])
    if not isinstance(source, Path):
        return read_frame(source, decimal)
    try:
        with warnings.catch_warnings():
            # The libraries warn about styles, links and names that have no bearing on the numbers.
            warnings.simplefilter("ignore")
            return _read_file(source, sheet, encoding, decimal)
    except DataError:
        raise
    except PermissionError as error:
        raise DataError("It may not be read. Close the program that has it open, or get access.") from error
    except Exception as error:
        # On a damaged file the parsers raise errors of every type.
        raise DataError(
            f"It cannot be read, and may be damaged or cut short ({type(error).__name__}: "
            f"{str(error).strip()[:200]}). Copy or export it again."
        ) from error


def _read_file(path: Path, sheet: str | int | None, encoding: str | None, decimal: str | None) -> Contents:
    check_size(path.stat().st_size)
    with path.open("rb") as stream:
        head = stream.read(520)
    if not head:
        raise DataError("It is empty. Copy or export it again.")
    if head.startswith(b"PK\x03\x04"):
        return _read_zip(path, sheet, decimal)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return read_excel(path, "xlrd", sheet, decimal)
    if head.startswith(b"\x93NUMPY"):
        return read_npy(path)
    if head.startswith(b"PAR1") and b"\0" in head:
        return read_parquet(path, decimal)
    # Version 4 has no signature, and `save -ascii` writes text under the same extension.
    is_mat = head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
    if is_mat and b"\0" in head and not head.startswith(_HDF5):
        return read_mat(path)
    if _HDF5 in (head[:8], head[512:]):
        return read_hdf5(path)
    if head.startswith(_COMPRESSED):
        raise DataError("It is compressed. Unpack it first.")
    if re.match(rb"\x80[\x02-\x05]", head):
        raise DataError("It is a pickle, which is never loaded because that can run code. Save it as NPZ.")
    notes: list[str] = []
    text = as_utf8(path.read_bytes(), encoding, notes)
    is_json = path.suffix.lower() in (".json", ".jsonl", ".ndjson") or re.match(
        rb'\s*(\{\s*"|\[\s*[{\[])', text
    )
    contents = read_json(text, decimal) if is_json else read_delimited(text, decimal)
    contents.notes[:0] = notes
    return contents


def _read_zip(path: Path, sheet: str | int | None, decimal: str | None) -> Contents:
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return read_excel(path, "openpyxl", sheet, decimal)
    if all(name.endswith(".npy") for name in names):
        return read_npz(path)
    raise DataError("It is a zip archive, but neither XLSX nor NPZ. Unpack it, or save it as one of those.")
