"""MAT files: SciPy reads versions 4 to 7, and version 7.3 is HDF5."""

import math
import struct
import zlib
from typing import Any, BinaryIO

import numpy as np

from torchioc.io.cells import cell_text
from torchioc.io.contents import Contents, LogFile, check_size
from torchioc.io.formats.array_files import opened_hdf5
from torchioc.io.formats.tree import tree_contents

_HEADER = 128  # bytes
_COMPRESSED = 15  # the type of such a variable
_OBJECTS = (
    "Skipped MATLAB objects (such as a table, timeseries, Dataset or ss), which only MATLAB can open. "
    "Save their numbers as arrays, or log in the format Structure With Time."
)


def read_mat(file: LogFile) -> Contents:
    from scipy.io import loadmat
    from scipy.io.matlab import matfile_version

    with file.path.open("rb") as stream:
        version = matfile_version(stream)[0]
        if version == 1:
            check_size(_unpacked_size(stream))
        stored, convert, hidden = (
            (loadmat(stream), _from_scipy, "__") if version < 2 else (opened_hdf5(file)[0], _from_hdf5, "#")
        )
    return tree_contents(
        {key: convert(stored[key], file.notes) for key in stored if not key.startswith(hidden)}
    )


def _unpacked_size(stream: BinaryIO) -> int:
    """Of a version 5 to 7 file. A compressed variable states its size in its first eight bytes."""
    tag = struct.Struct("<II" if stream.read(_HEADER)[-2:] == b"IM" else ">II")
    total = 0
    while len(head := stream.read(tag.size)) == tag.size:
        kind, size = tag.unpack(head)
        end = stream.tell() + size
        if kind == _COMPRESSED:
            size = tag.unpack(zlib.decompressobj().decompress(stream.read(4096), tag.size))[1]
        total += size
        stream.seek(end)
    stream.seek(0)
    return total


def _single(items: list[Any]) -> Any:
    return items[0] if len(items) == 1 else items


def _dense(matrix: Any) -> np.ndarray:
    check_size(8 * math.prod(matrix.shape))
    return matrix.toarray()


def _from_scipy(node: Any, notes: list[str]) -> Any:
    if hasattr(node, "toarray"):
        return _dense(node)
    if type(node) is not np.ndarray:
        notes.append(_OBJECTS)
        return None
    if node.dtype.names:
        names = node.dtype.names
        return _single([{key: _from_scipy(item[key], notes) for key in names} for item in node.ravel("F")])
    if node.dtype == object:
        return _single([_from_scipy(item, notes) for item in node.ravel("F") if item is not None])
    return _single(node.ravel().tolist()) if node.dtype.kind == "U" else node


def _from_hdf5(node: Any, notes: list[str]) -> Any:
    kind = cell_text(node.attrs.get("MATLAB_class", ""))
    if "MATLAB_object_decode" in node.attrs:
        notes.append(_OBJECTS)
        return None
    if "MATLAB_empty" in node.attrs:
        return None
    if "MATLAB_sparse" in node.attrs:
        from scipy.sparse import csc_array

        parts: tuple[Any, ...] = tuple(node[key][()] if key in node else [] for key in ("data", "ir", "jc"))
        matrix = csc_array(parts, shape=(int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1))
        matrix.check_format()
        return _dense(matrix)
    if hasattr(node, "items"):
        # Only the fields of a structure array have no class: they refer to one value for each element.
        if len(node) and not any("MATLAB_class" in child.attrs for child in node.values()):
            elements = zip(*(child[()].ravel() for child in node.values()), strict=True)
            return [
                {key: _from_hdf5(node.file[link], notes) for key, link in zip(node, links, strict=True)}
                for links in elements
            ]
        return {key: _from_hdf5(child, notes) for key, child in node.items()}
    values = node[()]
    if values.dtype == object:
        return _single([_from_hdf5(node.file[link], notes) for link in values.ravel()])
    if kind == "char":
        return "".join(map(chr, values.T.ravel()))
    return (values["real"] + 1j * values["imag"] if values.dtype.names else values).T
