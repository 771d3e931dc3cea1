"""Non-polynomial penalties that start as z², written to keep their precision near zero."""

import torch
from torch import Tensor


def cosine_penalty(angle: Tensor) -> Tensor:
    """2(1 − cos z)."""
    return 4 * torch.sin(angle / 2).square()


def log_cosh_penalty(z: Tensor) -> Tensor:
    """2 log cosh z."""
    # Beyond 20 the function is linear to the last digit, and sinh would go on to overflow.
    near = z.clamp(-20, 20)
    return 2 * (torch.log1p(2 * torch.sinh(near / 2).square()) + (z - near).abs())


def huber_penalty(z: Tensor) -> Tensor:
    """2(√(1 + z²) − 1)."""
    square = z.square()
    return 2 * square / ((1 + square).sqrt() + 1)
