"""A pretend GPU: CPU storage that reports a CUDA device and obeys CUDA's rules.

Unlike `meta`, it computes, so whole fits run on it. It shows mixed devices, NumPy calls on device tensors and
results that come back on the wrong device. It says nothing of CUDA's kernels, their rounding or their speed.
"""

from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

DEVICE, CPU = torch.device("cuda", 0), torch.device("cpu")

_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
# These take the shape, or nothing, of their other tensors.
_OWN_DEVICE = {
    "copy_",
    "view_as",
    "expand_as",
    "reshape_as",
    "new_tensor",
    "_has_compatible_shallow_copy_type",
}
_NEW_DEVICE = {"to", "cpu", "cuda", "type_as"}
_UNTOUCHED = {
    "__set__",
    "untyped_storage",
    "_typed_storage",
    "_parse_to",
    "__hash__",
    "__len__",
    "dim",
    "size",
    "numel",
}


def _storage(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.untyped_storage() if tensor.layout == torch.strided else None


def _is_marked(tensor):
    # The mark is on the storage, so that views and parameters share it.
    return hasattr(_storage(tensor), "emulated")


def _tensors(value):
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return []


def _marked(result):
    for tensor in _tensors(result):
        _storage(tensor).emulated = True
    return result


def _is_device(value):
    return torch.device(value).type == "cuda"


class _Emulation(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.__name__
        if name == "__get__":
            return self._attribute(func, args[0])
        if name in _UNTOUCHED:
            return func(*args, **kwargs)
        if name in _NEW_DEVICE:
            return self._moved(name, *args, **kwargs)
        tensors = _tensors([args, list(kwargs.values())])
        marks = [_is_marked(tensor) for tensor in tensors]
        if kwargs.get("device") is not None:
            wanted = _is_device(kwargs["device"])
            result = func(*args, **kwargs | {"device": CPU} if wanted else kwargs)
            return self._placed(result, wanted)
        if not any(marks):
            return func(*args, **kwargs)
        if name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
        if name in _OWN_DEVICE:
            result = func(*args, **kwargs)
            return _marked(result) if marks[0] else result
        self._check(name, args, kwargs, tensors, marks)
        return _marked(func(*args, **kwargs))

    def _attribute(self, func, tensor):
        value, name = func(tensor), func.__self__.__name__
        if name not in ("device", "is_cuda", "is_cpu", "grad") or not _is_marked(tensor):
            return value
        return (
            _marked(value) if name == "grad" else {"device": DEVICE, "is_cuda": True, "is_cpu": False}[name]
        )

    def _moved(self, name, tensor, *args, copy=False, **kwargs):
        wanted, dtype = {"cpu": False, "cuda": True}.get(name, _is_marked(tensor)), tensor.dtype
        for value in (*args, *kwargs.values()):
            if isinstance(value, Tensor):
                wanted, dtype = _is_marked(value), value.dtype
            elif isinstance(value, torch.dtype):
                dtype = value
            elif isinstance(value, str | torch.device):
                wanted = _is_device(value)
        result = tensor.to(dtype, copy=copy or wanted != _is_marked(tensor))
        return _marked(result) if wanted else result

    def _placed(self, result, wanted):
        """A factory's result, which may share the storage of its argument."""
        result = result.clone() if _is_marked(result) != wanted and not result.requires_grad else result
        return _marked(result) if wanted else result

    def _check(self, name, args, kwargs, tensors, marks):
        if name in _INDEXING and marks[0]:
            # Indices may stay on the CPU, and so may a value that is copied into a slice.
            copied = name == "__setitem__" and not _tensors(args[1])
            tensors = [] if copied else _tensors(args[2:])
        # A CPU scalar mixes with device tensors, unless it is joined to them or changed in place.
        strict = name in ("stack", "cat") or (
            not marks[0] and (name in _INDEXING or (name.endswith("_") and name[0] != "_"))
        )
        if name not in ("grad", "backward") and any(
            (strict or t.ndim) and not _is_marked(t) for t in tensors
        ):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {name} got cuda:0 and cpu."
            )
        if getattr(kwargs.get("generator"), "device", DEVICE) == CPU:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'.")
        if name == "linalg_lstsq" and kwargs.get("driver", "gels") != "gels":
            raise RuntimeError("torch.linalg.lstsq: `driver` other than `gels` is not supported on CUDA.")
        along_axis = len(args) > 1 or "dim" in kwargs
        if name == "median" and along_axis and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError(
                "median CUDA with indices output does not have a deterministic implementation."
            )


@contextmanager
def emulated_gpu():
    """Within this, `DEVICE` exists for torch and for Lightning."""
    from lightning.pytorch.accelerators import CUDAAccelerator

    stand_ins = {"is_available": True, "auto_device_count": 1, "parse_devices": [0]}
    stand_ins |= dict.fromkeys(["setup", "setup_device", "teardown"])
    with ExitStack() as stack:
        for name, value in stand_ins.items():
            stack.enter_context(mock.patch.object(CUDAAccelerator, name, return_value=value))
        stack.enter_context(_Emulation())
        yield DEVICE
