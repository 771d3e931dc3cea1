"""HDF5 files."""

from pathlib import Path
from typing import Any

import numpy as np

from torchioc.errors import import_extra
from torchioc.io.cells import cell_text
from torchioc.io.contents import Contents, Variable, check_size
from torchioc.io.formats.tree import tree_contents


def read_hdf5(path: Path) -> Contents:
    tree: dict[str, Any] = {}
    with open_hdf5(path) as file:
        for name, dataset in datasets(file).items():
            *groups, leaf = name.split("/")
            node = tree
            for group in groups:
                node = node.setdefault(group, {})
            unit = dataset.attrs.get("units", dataset.attrs.get("unit", ""))
            node[leaf] = Variable(leaf, np.asarray(dataset[()]), cell_text(unit))
    return tree_contents(tree, [])


def open_hdf5(path: Path) -> Any:
    return import_extra("h5py", "files").File(path, "r")


def datasets(file: Any) -> dict[str, Any]:
    """The datasets by their paths, once their unpacked size is known to be within the limit."""
    items: dict[str, Any] = {}
    file.visititems(items.__setitem__)
    found = {name: item for name, item in items.items() if getattr(item, "shape", None) is not None}
    check_size(sum(dataset.nbytes for dataset in found.values()))
    return found
