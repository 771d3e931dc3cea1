"""The reader for a file, told from its first bytes. A new format is a reader and a row of `_FORMATS`."""

import re
import warnings
import zipfile
from collections.abc import Callable
from functools import partial

from torchioc.errors import DataError
from torchioc.io.contents import Contents, LogFile, brief, check_size
from torchioc.io.formats.array_files import read_hdf5, read_npy, read_npz
from torchioc.io.formats.bags import read_bag
from torchioc.io.formats.decoding import as_utf8
from torchioc.io.formats.delimited import read_delimited
from torchioc.io.formats.episode_folders import episode_files, read_episode_folder
from torchioc.io.formats.json_text import read_json
from torchioc.io.formats.lvm import is_lvm, read_lvm
from torchioc.io.formats.matlab import read_mat
from torchioc.io.formats.opensim import END_OF_HEADER, read_opensim
from torchioc.io.formats.ros_storage import BAG_ENDINGS, BAG_SIGNATURES
from torchioc.io.formats.tdms import read_tdms
from torchioc.io.formats.typed_tables import read_excel, read_parquet
from torchioc.io.formats.ulog import read_ulog


def read_file(file: LogFile) -> Contents:
    try:
        # The libraries warn about styles, links and names that have no bearing on the numbers.
        with warnings.catch_warnings(action="ignore"):
            return _reader(file)(file)
    except DataError:
        raise
    except PermissionError as error:
        raise DataError("It may not be read. Close the program that has it open, or get access.") from error
    except Exception as error:
        # On a damaged file the parsers raise errors of every type.
        raise DataError(
            f"It cannot be read, and may be damaged or cut short ({brief(error)}). Copy or export it again."
        ) from error


def _reader(file: LogFile) -> Callable[[LogFile], Contents]:
    if file.path.is_dir() or file.path.name.endswith(BAG_ENDINGS):
        return read_episode_folder if episode_files(file.path) else read_bag
    check_size(file.path.stat().st_size)
    with file.path.open("rb") as stream:
        head = stream.read(520)
    suffix = file.path.suffix.lower()
    reader = next(
        r for ending, start, r in _FORMATS if ending in ("", suffix) and re.match(start, head, re.S)
    )
    if isinstance(reader, str):
        raise DataError(reader)
    return reader


def _read_text(file: LogFile) -> Contents:
    text = as_utf8(file.path.read_bytes(), file.encoding, file.notes)
    if is_lvm(text):
        return read_lvm(text, file.notes)
    if file.path.suffix.lower() in (".json", ".jsonl", ".ndjson") or re.match(
        rb'\s*(\{\s*"|\[\s*[{\[])', text
    ):
        return read_json(text, file.notes)
    if END_OF_HEADER.search(text[: 2**16]):
        return read_opensim(text, file.decimal, file.notes)
    return read_delimited(text, file.decimal, file.notes)


def _read_zip(file: LogFile) -> Contents:
    with zipfile.ZipFile(file.path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
    if "xl/workbook.xml" in archive.namelist():
        return read_excel(file, "openpyxl")
    if all(name.endswith(".npy") for name in archive.namelist()):
        return read_npz(file)
    raise DataError("It is a zip archive, but neither XLSX nor NPZ. Unpack it, or save it as one of those.")


# The extension, if it matters; a pattern for the first bytes; and the reader, or the reason for a refusal.
_FORMATS: list[tuple[str, bytes, Callable[[LogFile], Contents] | str]] = [
    ("", b"|".join(BAG_SIGNATURES), read_bag),
    ("", rb"\x93NUMPY", read_npy),
    ("", rb"ULog\x01\x12\x35", read_ulog),
    ("", rb"TDSm", read_tdms),
    ("", rb"\x89HDF\r\n\x1a\n", read_hdf5),
    ("", rb"PK\x03\x04", _read_zip),
    ("", rb"\xd0\xcf\x11\xe0", partial(read_excel, engine="xlrd")),
    ("", rb"PAR1.*\0", read_parquet),
    ("", rb"MATLAB.*\0", read_mat),
    (".mat", rb".*\0", read_mat),  # version 4 has no signature, and `save -ascii` writes text
    ("", rb".{512}\x89HDF\r\n\x1a\n", read_hdf5),  # after a user block
    ("", rb"\Z", "It is empty. Copy or export it again."),
    ("", rb"\x1f\x8b|BZh9|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd", "It is compressed. Unpack it first."),
    (
        "",
        rb"\x80[\x02-\x05]",
        "It is a pickle, which is never loaded because that can run code. Save it as NPZ.",
    ),
    ("", rb"ULogEnc", "It is an encrypted ULog. Decrypt it with PX4's decrypt_ulog.py first."),
    ("", rb"TDSh", "It is only the index of a TDMS file. Name the .tdms file beside it."),
    ("", rb"", _read_text),
]
