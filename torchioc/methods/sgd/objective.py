"""What the Lightning module minimises, and in which order."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchioc.linalg import Randomness
from torchioc.nn.functions import Policy
from torchioc.problem import Estimate, Problem

Batch = dict[str, Tensor]


@dataclass(frozen=True)
class Phase:
    """One run of the learning-rate schedule. The phases of a stage train the same parameters."""

    stage: str  # "policy", "cost", "drift", "joint", or "finish" for Gauss–Newton steps
    steps: int
    level: int = 0  # how many phases of this stage came before


class Rows:
    """Named tensors with one row for each sample, drawn with odds in proportion to `shares`."""

    def __init__(self, columns: Batch, shares: Tensor, dtype: torch.dtype) -> None:
        self.columns = {name: column.to(dtype) for name, column in columns.items()}
        self.ladder = shares.cumsum(0) / shares.sum()

    def __len__(self) -> int:
        return len(self.ladder)

    def batches(self, seed: int, count: int, size: int) -> Iterator[Batch]:
        """Each takes one draw from each of `size` equal slices of the odds, which steadies the gradient."""
        jitter = Randomness(seed, self.ladder.device).uniform(count, size)
        draws = (torch.arange(size, device=jitter.device) + jitter) / size
        for rows in torch.searchsorted(self.ladder, draws).clamp(max=len(self) - 1):
            yield {name: column.index_select(0, rows) for name, column in self.columns.items()}


class Objective(nn.Module, ABC):
    """The parameters to learn, and their rows of data."""

    problem: Problem
    phases: list[Phase]
    rows: Rows
    validation: Batch
    tolerance: float  # the default of the setting

    @abstractmethod
    def trained(self, stage: str) -> list[nn.Parameter]:
        """The parameters that `stage` changes."""

    def resting(self, phase: Phase) -> list[nn.Parameter]:
        """Those of them that `phase` leaves alone."""
        return []

    def batches(self, stage: str, seed: int, count: int, size: int) -> Iterator[Batch]:
        return self.rows.batches(seed, count, size)

    def test_rows(self) -> Batch:
        """Rows that had no part in training, where any were kept apart."""
        return self.validation

    def enter(self, stage: str) -> None:
        """Prepare `stage` from the outcome of those before it."""

    @abstractmethod
    def error(self, batch: Batch, stage: str) -> Tensor:
        """The relative error that `stage` is judged by."""

    def loss(self, batch: Batch, phase: Phase) -> Tensor:
        return self.error(batch, phase.stage)

    @abstractmethod
    def shortfall(self, tolerance: float) -> str:
        """Once all phases have run: what shows that they were too few, if anything."""

    @abstractmethod
    def policy(self) -> Policy:
        """A float64 copy of the present policy, on the problem's device."""

    @abstractmethod
    def estimate(self) -> Estimate:
        """That policy with its cost."""


def root(mean_square: Tensor) -> Tensor:
    """The square root, with a finite gradient at zero."""
    return (mean_square + torch.finfo(mean_square.dtype).tiny).sqrt()
