"""Seeded matrices whose conditioning does not depend on their size."""

from numbers import Integral

import numpy as np

from torchioc.errors import DataError


def generator(seed: int) -> np.random.Generator:
    if not isinstance(seed, Integral) or seed < 0:
        raise DataError(f"seed is {seed!r}. Give a whole number of at least 0.")
    return np.random.default_rng(int(seed))


def random_orthogonal(rng: np.random.Generator, size: int) -> np.ndarray:
    basis, triangle = np.linalg.qr(rng.standard_normal((size, size)))
    # Fixed signs make the result the same with every LAPACK.
    return basis * np.sign(triangle.diagonal())


def random_definite(rng: np.random.Generator, size: int, low: float, high: float) -> np.ndarray:
    """A full symmetric matrix with eigenvalues spread geometrically from `low` to `high`."""
    basis = random_orthogonal(rng, size)
    eigenvalues = np.geomspace(low, high, size) if size > 1 else np.sqrt([low * high])
    return basis * eigenvalues @ basis.T
