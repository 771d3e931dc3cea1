"""The regression with nuisance columns first."""

from torch import Tensor

from torchioc.identification.least_squares import CrossValidation, cross_validate


def regress(nuisance: Tensor, columns: Tensor, targets: Tensor) -> CrossValidation:
    return cross_validate(columns, targets, nuisance)
