"""Seeded matrices whose conditioning does not depend on their size."""

import numpy as np


def random_orthogonal(rng: np.random.Generator, size: int) -> np.ndarray:
    basis, factor = np.linalg.qr(rng.standard_normal((size, size)))
    # Fixed signs make the result the same with every LAPACK.
    return basis * np.sign(factor.diagonal())


def random_definite(rng: np.random.Generator, size: int, low: float, high: float) -> np.ndarray:
    """A full symmetric matrix with eigenvalues spread geometrically from `low` to `high`."""
    basis = random_orthogonal(rng, size)
    eigenvalues = np.geomspace(low, high, size) if size > 1 else np.sqrt([low * high])
    return basis * eigenvalues @ basis.T
