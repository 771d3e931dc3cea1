"""NumPy and HDF5 files."""

from pathlib import Path
from typing import Any

import numpy as np

from torchioc.errors import DataError, import_extra
from torchioc.io.cells import cell_text
from torchioc.io.contents import Contents, Variable, check_size
from torchioc.io.tree import tree_contents

_PICKLED = "holds pickled Python objects, which are never loaded because that can run code"


def read_npy(path: Path) -> Contents:
    array = _unless_pickled(lambda: np.load(path, allow_pickle=False))
    if array is None:
        raise DataError(f"It {_PICKLED}. Save plain arrays, for example with numpy.savez.")
    if array.dtype.names:
        return Contents([Variable(name, array[name]) for name in array.dtype.names], is_table=True)
    return Contents([Variable("data", array)])


def read_npz(path: Path) -> Contents:
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
        tree = {name: _unless_pickled(lambda name=name: archive[name]) for name in archive.files}
    return tree_contents(tree, [f"Skipped {name!r}: it {_PICKLED}." for name in tree if tree[name] is None])


def _unless_pickled(load: Any) -> np.ndarray | None:
    try:
        return load()
    except ValueError as error:
        if "allow_pickle" in str(error):
            return None
        raise


def open_hdf5(path: Path) -> Any:
    """The open file, once its unpacked size is known to be within the limit."""
    file = import_extra("h5py", "files").File(path, "r")
    try:
        check_size(sum(dataset.nbytes for dataset in _datasets(file).values()))
    except Exception:
        file.close()
        raise
    return file


def _datasets(file: Any) -> dict[str, Any]:
    items: dict[str, Any] = {}
    file.visititems(items.__setitem__)
    return {name: item for name, item in items.items() if getattr(item, "shape", None) is not None}


def read_hdf5(path: Path) -> Contents:
    tree: dict[str, Any] = {}
    with open_hdf5(path) as file:
        for name, dataset in _datasets(file).items():
            *groups, leaf = name.split("/")
            node = tree
            for group in groups:
                node = node.setdefault(group, {})
            unit = dataset.attrs.get("units", dataset.attrs.get("unit", ""))
            node[leaf] = Variable(leaf, np.asarray(dataset[()]), cell_text(unit))
    return tree_contents(tree, [])
