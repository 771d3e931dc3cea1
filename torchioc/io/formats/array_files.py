"""NPY, NPZ and HDF5 files."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from torchioc.errors import DataError, import_extra
from torchioc.io.cells import cell_text
from torchioc.io.contents import Contents, LogFile, Variable, check_size
from torchioc.io.formats.tree import tree_contents

_PICKLED = "holds pickled Python objects, which are never loaded because that can run code"


def read_npy(file: LogFile) -> Contents:
    array = _unless_pickled(partial(np.load, file.path, allow_pickle=False))
    if array is None:
        raise DataError(f"It {_PICKLED}. Save arrays of numbers, for example with numpy.savez.")
    columns = [Variable(name, array[name]) for name in array.dtype.names or ()]
    return Contents(columns or [Variable("data", array)], is_table=bool(columns))


def read_npz(file: LogFile) -> Contents:
    with file.path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
        tree = {name: _unless_pickled(partial(archive.get, name)) for name in archive.files}
    file.notes.extend(f"Skipped {name!r}: it {_PICKLED}." for name in tree if tree[name] is None)
    return tree_contents(tree)


def _unless_pickled(load: Callable[[], Any]) -> np.ndarray | None:
    try:
        return load()
    except ValueError as error:
        if "allow_pickle" in str(error):
            return None
        raise


def read_hdf5(file: LogFile) -> Contents:
    tree: dict[str, Any] = {}
    for name, dataset in opened_hdf5(file)[1].items():
        *groups, leaf = name.split("/")
        node = reduce(lambda parent, group: parent.setdefault(group, {}), groups, tree)
        unit = dataset.attrs.get("units", dataset.attrs.get("unit", ""))
        node[leaf] = Variable(leaf, np.asarray(dataset[()]), cell_text(unit))
    return tree_contents(tree)


def opened_hdf5(file: LogFile) -> tuple[Any, dict[str, Any]]:
    """The root group, and the datasets by their paths, once their unpacked size is within the limit."""
    root = file.closing.enter_context(import_extra("h5py", "files").File(file.path, "r"))
    items: dict[str, Any] = {}
    root.visititems(items.__setitem__)
    datasets = {name: item for name, item in items.items() if getattr(item, "shape", None) is not None}
    check_size(sum(dataset.nbytes for dataset in datasets.values()))
    return root, datasets
