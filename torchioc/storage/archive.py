"""Nested plain values and tensors, as an NPZ archive whose `header` is JSON."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc.data.files import replacing
from torchioc.errors import DataError

_ARRAY = "__array__"
_MOST_BYTES = 4 << 30  # unpacked, as for a log; a damaged archive must not exhaust the memory
_FAILURES = (
    OSError,
    EOFError,
    KeyError,
    ValueError,
    TypeError,
    RuntimeError,
    MemoryError,
    zipfile.BadZipFile,
    zlib.error,
)


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def set_aside(tensor: Tensor | np.ndarray | np.generic) -> Any:
        if not isinstance(tensor, Tensor):
            return tensor.tolist()
        name = f"array_{len(arrays)}"
        arrays[name] = tensor.detach().cpu().contiguous().numpy()
        return {_ARRAY: name}

    header = np.frombuffer(json.dumps(content, default=set_aside).encode(), dtype=np.uint8)
    with replacing(path) as file:
        np.savez_compressed(file, header=header, **arrays)


def read(path: str | os.PathLike[str], device: torch.device | str) -> Any:
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file {path}. Give the path that was passed to fit.save.")
    try:
        with zipfile.ZipFile(path) as packed:
            if sum(entry.file_size for entry in packed.infolist()) > _MOST_BYTES:
                raise ValueError("it unpacks to over 4 GiB")
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:

            def put_back(entry: dict[str, Any]) -> Any:
                return torch.from_numpy(arrays[entry[_ARRAY]]).to(device) if _ARRAY in entry else entry

            return json.loads(arrays["header"].tobytes(), object_hook=put_back)
    except _FAILURES as error:
        raise damaged(path, error) from error


def damaged(path: str | os.PathLike[str], cause: object) -> DataError:
    return DataError(
        f"{path} is damaged, or was not written by fit.save ({cause}). Restore it from a copy, or fit again."
    )
