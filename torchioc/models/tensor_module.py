"""The base of modules that hold fixed tensors."""

from typing import Any

import torch
from torch import Tensor, nn


class TensorModule(nn.Module):
    """Keeps a copy of each tensor that is assigned to it as a buffer. A subclass may be a dataclass.

    The copy is contiguous, as it is after loading, so that a saved fit gives the very same numbers.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if "_buffers" not in vars(self):  # a dataclass does not call its base's constructor
            nn.Module.__init__(self)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value.detach().clone(memory_format=torch.contiguous_format))
        else:
            super().__setattr__(name, value)
