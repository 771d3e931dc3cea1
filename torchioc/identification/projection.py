"""Weighted least squares on functions of time that are each nonzero on a few pieces of a record."""

from itertools import combinations_with_replacement

import numpy as np

_RIDGE = 1e-13  # there may be more coefficients than samples


class Projection:
    """With weights 1/std² (N, C). Between the rows cuts[p] and cuts[p + 1], the columns of `basis` (N, w) are
    the functions first[p] to first[p] + w − 1, so the normal equations are banded.
    """

    def __init__(self, basis: np.ndarray, cuts: np.ndarray, first: np.ndarray, std: np.ndarray) -> None:
        from scipy.linalg import cholesky_banded
        from scipy.sparse import csr_array

        count, width = basis.shape
        columns = np.repeat(first[:, None] + np.arange(width), np.diff(cuts), axis=0)
        self.design = csr_array((basis.ravel(), columns.ravel(), width * np.arange(count + 1)))
        # Under additive noise one factor serves every channel.
        self.weights = np.ones((count, 1)) if (std == std[0]).all() else (std.max(0) / std) ** 2
        functions = np.ascontiguousarray(basis.T)
        bands = np.zeros((width, self.design.shape[1], self.weights.shape[1]))
        products = csr_array((functions[0], np.arange(count), cuts))
        for i, j in combinations_with_replacement(range(width), 2):
            products.data = functions[i] * functions[j]
            bands[j - i, first + i] += products @ self.weights
        bands[0] = np.where(bands[0] > 0, (1 + _RIDGE) * bands[0], 1)
        self._factors = [cholesky_banded(band, lower=True) for band in bands.transpose(2, 0, 1)]

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        from scipy.linalg import cho_solve_banded

        moments = np.hsplit(self.design.T @ (self.weights * values), len(self._factors))
        return np.hstack(
            [cho_solve_banded((f, True), m) for f, m in zip(self._factors, moments, strict=True)]
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.design @ self.coefficients(values))


def piece_sums(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Of the rows between each pair of `cuts`. Several times faster than `np.add.reduceat`."""
    from scipy.sparse import csr_array

    return np.asarray(csr_array((np.ones(len(values)), np.arange(len(values)), cuts)) @ values)
