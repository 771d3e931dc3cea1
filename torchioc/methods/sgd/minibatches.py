"""The terms of a loss, and the logged samples that their minibatches are drawn from."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.data.trajectories import Trajectories
from torchioc.numerics.linalg import Randomness
from torchioc.numerics.tolerances import ROUNDOFF
from torchioc.problem import Problem

Batch = dict[str, Tensor]

MOST_VALUES = 1 << 24  # in one table: 128 MiB
MOST_ROWS = 200_000  # more than the default steps can tell apart
VALIDATION_ROWS = 2048
_FOLDS = 12  # one is kept for validation
_BLOCK = 8  # samples in a fold, where runs are too few to spare one


class SamplePool:
    """Named tensors with one row for each sample, drawn with probabilities in proportion to `odds`."""

    def __init__(self, columns: Batch, odds: Tensor) -> None:
        self.columns, self.cumulative = columns, odds.cumsum(0) / odds.sum()

    def draw(self, random: Randomness, count: int, size: int) -> list[Batch]:
        """`count` batches by stratified sampling: one row from each of `size` equally likely strata."""
        draws = (torch.arange(size, device=self.cumulative.device) + random.uniform(count, size)) / size
        chosen = torch.searchsorted(self.cumulative, draws).clamp(max=len(self.cumulative) - 1)
        return [{name: column.index_select(0, i) for name, column in self.columns.items()} for i in chosen]

    def fixed(self, seed: int, size: int = VALIDATION_ROWS) -> Batch:
        """One batch, which is the same at every call."""
        return self.draw(Randomness(seed, self.cumulative.device), 1, size)[0]


class SampleSplit(NamedTuple):
    training: SamplePool
    validation: SamplePool


class LossTerm(ABC):
    """Conditions that the weights should meet, and the samples on which they are asked for."""

    samples: SampleSplit

    def batches(self, random: Randomness, count: int, size: int) -> list[Batch]:
        """`count` training batches, each worth `size` samples."""
        return self.samples.training.draw(random, count, size)

    @abstractmethod
    def validation(self) -> Batch:
        """The batch on which progress is measured."""

    @abstractmethod
    def squares(self, batch: Batch) -> dict[str, Tensor]:
        """The mean square of each condition's relative residual, by name."""


def mean_squares(terms: Sequence[LossTerm], batches: Sequence[Batch]) -> dict[str, Tensor]:
    """Of each condition, as the mean over the terms that have it."""
    found = [term.squares(batch) for term, batch in zip(terms, batches, strict=True)]
    names = dict.fromkeys(name for squares in found for name in squares)
    return {name: mean([squares[name] for squares in found if name in squares]) for name in names}


def mean(values: list[Tensor]) -> Tensor:
    return values[0] if len(values) == 1 else torch.stack(values).mean(0)


def converted(batch: Batch, like: Tensor | torch.dtype) -> Batch:
    return {name: column.to(like) for name, column in batch.items()}


def split_by_run(problem: Problem, record: Trajectories, rows: Tensor, columns: Batch) -> SampleSplit:
    """Rows are drawn by the path that they cover, or the slow approach to the origin would outweigh all."""
    before = rows - torch.isin(rows + 1, rows.new_tensor(record.edges)).long()
    path = ((record.x[before + 1] - record.x[before]) / problem.state_scale).norm(dim=1)
    return split_by_group(columns, path * columns["size"].rsqrt() + ROUNDOFF, folds(record, rows))


def folds(record: Trajectories, rows: Tensor) -> Tensor:
    """The group of each row: its run, or its block of samples where the runs are too few to spare one."""
    runs = torch.bucketize(rows, rows.new_tensor(record.edges[1:]), right=True)
    group = runs.unique_consecutive(return_inverse=True)[1]
    return group if group[-1] >= _FOLDS - 1 else torch.arange(len(rows), device=rows.device) // _BLOCK


def training_and_validation(group: Tensor) -> tuple[Tensor, Tensor]:
    """Two masks. Every twelfth group validates, and where there is none, the training rows do."""
    aside = group % _FOLDS == _FOLDS // 2
    return ~aside, aside if aside.any() else ~aside


def split_by_group(columns: Batch, odds: Tensor, group: Tensor) -> SampleSplit:
    parts = training_and_validation(group)
    return SampleSplit(
        *(SamplePool({name: column[i] for name, column in columns.items()}, odds[i]) for i in parts)
    )
