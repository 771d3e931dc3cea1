"""Demonstrations as a LightningDataModule."""

from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from torchioc.data.checks import as_count, as_seed, as_vector
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.methods.sgd.minibatches import folds, training_and_validation


class DemonstrationData(LightningDataModule):
    """Shuffled batches of (x, u) for `PolicyMatching`, in float64.

    Every twelfth run is kept for validation, or every twelfth block of samples where there are fewer runs.
    With held inputs, the last sample of each run has no input of its own and is left out.

    Args:
        demos: The expert's states and inputs.
        batch_size: Samples in a batch, for each process.
        setpoint, steady_input: Subtracted from the states and from the inputs.
        seed: Of the shuffling.
    """

    def __init__(
        self,
        demos: Trajectories,
        batch_size: int = 128,
        *,
        setpoint: Any = 0.0,
        steady_input: Any = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(demos, Trajectories) or not demos.n_inputs:
            raise DataError("demos must hold states and inputs. Pass Trajectories(t, x, u).")
        self.batch_size = as_count(batch_size, "batch_size")
        self.generator = torch.Generator("cpu").manual_seed(as_seed(seed))
        x = demos.x - as_vector(setpoint, "setpoint", demos.n_states, demos.x.device)
        u = demos.u - as_vector(steady_input, "steady_input", demos.n_inputs, demos.x.device)
        rows = torch.arange(len(x), device=x.device)
        rows = rows[~torch.isin(rows + 1, rows.new_tensor(demos.edges))] if demos.held else rows
        self.training, self.validation = (
            _SampleSet(x[rows[part]], u[rows[part]]) for part in training_and_validation(folds(demos, rows))
        )

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(
            self.training, self.batch_size, shuffle=True, collate_fn=tuple, generator=self.generator
        )

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(
            self.validation, self.batch_size, collate_fn=tuple, generator=torch.Generator("cpu")
        )


class _SampleSet(TensorDataset):
    def __getitems__(self, rows: list[int]) -> tuple[Tensor, ...]:
        """A whole batch by one look-up, where a DataLoader would take its samples one by one."""
        return self[rows]
