"""Linear systems with a quadratic cost."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from torch import Tensor, nn

from torchioc.data.checks import as_count, as_linear_model, as_seed, as_weight
from torchioc.numerics.linalg import with_gradient
from torchioc.systems.base import System
from torchioc.systems.random_matrices import random_definite


class LinearSystem(System):
    """x' = Ax + Bu, with the cost ∫ xᵀQx + uᵀRu dt.

    `A` is (n, n) and `B` (n, m). `Q` (n, n) and `R` (m, m) default to identities. The matrix Q is kept as
    `Q_matrix`, because `Q` is the function. The paper's third example is
    `LinearSystem([[1, 0], [0, -2]], [[1], [1]], Q=[[1, 0], [0, 0.6]])`. Gradients reach `A` and `B`, and
    either may be an `nn.Parameter`.
    """

    A: Tensor
    B: Tensor
    Q_matrix: Tensor

    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any = None,
        R: Any = None,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        start_range: Any = 1.0,
    ) -> None:
        checked = as_linear_model(A, B)
        n, m = checked[1].shape
        super().__init__(n, m, state_names=state_names, input_names=input_names, R=R, start_range=start_range)
        for name, given, matrix in zip("AB", (A, B), checked, strict=True):
            if isinstance(given, nn.Parameter) and given.ndim == 2:
                self.register_parameter(name, given)
            else:
                self.register_buffer(name, with_gradient(given, matrix.clone()))
        self.register_buffer("Q_matrix", as_weight(np.eye(n) if Q is None else Q, "Q", n))
        self.to(self.A.device)

    @classmethod
    def random(cls, n_states: int = 6, n_inputs: int = 3, seed: int = 0) -> Self:
        """A Gaussian plant with poles about the unit disc, and full Q and R with eigenvalues in [0.5, 2]."""
        n, m = as_count(n_states, "n_states"), as_count(n_inputs, "n_inputs")
        rng = np.random.default_rng(as_seed(seed))
        A, B = rng.standard_normal((n, n)) / n**0.5, rng.standard_normal((n, m))
        # Beyond a few states B shrinks with n, which keeps the closed loop from growing stiff.
        B *= min(1.0, (6 / n) ** 0.5)
        return cls(A, B, random_definite(rng, n, 0.5, 2.0), random_definite(rng, m, 0.5, 2.0))

    def f(self, x: Tensor) -> Tensor:
        return x @ self.A.to(x).T

    def g(self, x: Tensor) -> Tensor:
        return self.B.to(x).expand(*x.shape, self.n_inputs)

    def Q(self, x: Tensor) -> Tensor:
        return (x @ self.Q_matrix.to(x) * x).sum(-1)
