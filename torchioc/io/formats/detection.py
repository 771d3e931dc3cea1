"""The reader for a file, told from its first bytes."""

import re
import warnings
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from torchioc.errors import DataError, check_choice
from torchioc.io.contents import Contents, brief, check_size
from torchioc.io.formats.bags import read_bag
from torchioc.io.formats.decoding import as_utf8
from torchioc.io.formats.delimited import read_delimited
from torchioc.io.formats.hdf5 import read_hdf5
from torchioc.io.formats.json_text import read_json
from torchioc.io.formats.lvm import is_lvm, read_lvm
from torchioc.io.formats.matlab import read_mat
from torchioc.io.formats.numpy_files import read_npy, read_npz
from torchioc.io.formats.ros_storage import BAG_ENDINGS, BAG_SIGNATURES
from torchioc.io.formats.tdms import read_tdms
from torchioc.io.formats.typed_tables import read_excel, read_frame, read_parquet
from torchioc.io.formats.ulog import read_ulog

if TYPE_CHECKING:
    from pandas import DataFrame

_HDF5 = b"\x89HDF\r\n\x1a\n"
_READERS = {b"\x93NUMPY": read_npy, b"ULog\x01\x12\x35": read_ulog, b"TDSm": read_tdms, _HDF5: read_hdf5}
_REFUSALS = {
    rb"\Z": "It is empty. Copy or export it again.",
    rb"\x1f\x8b|BZh9|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "It is compressed. Unpack it first.",
    rb"\x80[\x02-\x05]": "It is a pickle, which is never loaded because that can run code. Save it as NPZ.",
    rb"ULogEnc": "It is an encrypted ULog. Decrypt it with PX4's decrypt_ulog.py first.",
    rb"TDSh": "It is only the index of a TDMS file. Name the .tdms file beside it.",
}


class Dialect(NamedTuple):
    """What the user says about a file that leaves it open."""

    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None


def load(source: "Path | DataFrame", dialect: Dialect, open_files: ExitStack) -> Contents:
    """The contents of `source`. A streamed file stays open for as long as `open_files` does."""
    if dialect.decimal is not None:
        check_choice("decimal", dialect.decimal, [".", ","])
    if not isinstance(source, Path):
        return read_frame(source, dialect.decimal)
    try:
        with warnings.catch_warnings():
            # The libraries warn about styles, links and names that have no bearing on the numbers.
            warnings.simplefilter("ignore")
            return _read_file(source, dialect, open_files)
    except DataError:
        raise
    except PermissionError as error:
        raise DataError("It may not be read. Close the program that has it open, or get access.") from error
    except Exception as error:
        # On a damaged file the parsers raise errors of every type.
        raise DataError(
            f"It cannot be read, and may be damaged or cut short ({brief(error)}). Copy or export it again."
        ) from error


def _read_file(path: Path, dialect: Dialect, open_files: ExitStack) -> Contents:
    if path.is_dir():
        return read_bag(path, open_files)
    check_size(path.stat().st_size)
    with path.open("rb") as stream:
        head = stream.read(512 + len(_HDF5))  # HDF5 may start after a user block
    if head.startswith(BAG_SIGNATURES) or path.name.endswith(BAG_ENDINGS):
        return read_bag(path, open_files)
    for signature, reader in _READERS.items():
        if head.startswith(signature):
            return reader(path)
    if head.startswith(b"PK\x03\x04"):
        return _read_zip(path, dialect)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return read_excel(path, "xlrd", dialect.sheet, dialect.decimal)
    if head.startswith(b"PAR1") and b"\0" in head:
        return read_parquet(path, dialect.decimal)
    # Version 4 has no signature, and `save -ascii` writes text under the same extension.
    if (head.startswith(b"MATLAB") or path.suffix.lower() == ".mat") and b"\0" in head:
        return read_mat(path)
    if head[512:] == _HDF5:
        return read_hdf5(path)
    for signature, refusal in _REFUSALS.items():
        if re.match(signature, head):
            raise DataError(refusal)
    return _read_text(path, dialect)


def _read_text(path: Path, dialect: Dialect) -> Contents:
    notes: list[str] = []
    text = as_utf8(path.read_bytes(), dialect.encoding, notes)
    if is_lvm(text):
        contents = read_lvm(text)
    elif path.suffix.lower() in (".json", ".jsonl", ".ndjson") or re.match(rb'\s*(\{\s*"|\[\s*[{\[])', text):
        contents = read_json(text, dialect.decimal)
    else:
        contents = read_delimited(text, dialect.decimal)
    contents.notes[:0] = notes
    return contents


def _read_zip(path: Path, dialect: Dialect) -> Contents:
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return read_excel(path, "openpyxl", dialect.sheet, dialect.decimal)
    if all(name.endswith(".npy") for name in names):
        return read_npz(path)
    raise DataError("It is a zip archive, but neither XLSX nor NPZ. Unpack it, or save it as one of those.")
