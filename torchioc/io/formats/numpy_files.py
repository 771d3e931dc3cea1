"""NPY and NPZ files."""

from pathlib import Path
from typing import Any

import numpy as np

from torchioc.errors import DataError
from torchioc.io.contents import Contents, Variable
from torchioc.io.formats.tree import tree_contents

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
