"""Systems of any size, built around a chosen value function."""

import numpy as np
import torch
from torch import Tensor

from torchioc.data.checks import as_count, as_seed
from torchioc.systems.base import System
from torchioc.systems.penalties import log_cosh_penalty
from torchioc.systems.random_matrices import random_definite, random_orthogonal


class ConverseSystem(System):
    """x' = (J − D)∇V + Gu, for which V is the value function of Q = ∇Vᵀ(D + ¼GR⁻¹Gᵀ)∇V.

    V = ½xᵀPx + ¼ Σ log cosh 2(Ux)_i, and the optimal input is u = −½R⁻¹Gᵀ∇V. `seed` draws the skew J, the
    orthogonal U, the constant G and the full positive definite P, D and R. Their spectra are fixed, so time
    constants are about a second at every size. Across the starts, ±1.5, the curvature of V falls threefold.
    """

    P: Tensor
    U: Tensor
    G: Tensor
    flow: Tensor
    gain: Tensor
    weight: Tensor

    def __init__(self, n_states: int = 12, n_inputs: int = 4, seed: int = 0) -> None:
        n, m = as_count(n_states, "n_states"), as_count(n_inputs, "n_inputs")
        rng = np.random.default_rng(as_seed(seed))
        R = random_definite(rng, m, 0.5, 2.0)
        super().__init__(n, m, R=R, start_range=1.5)
        P, D = random_definite(rng, n, 0.4, 0.6), random_definite(rng, n, 0.4, 1.0)
        U, G = random_orthogonal(rng, n), 1.5 * random_orthogonal(rng, max(n, m))[:n, :m]
        noise = rng.standard_normal((n, n))
        J = (noise - noise.T) / (8 * n) ** 0.5
        gain = np.linalg.solve(R, G.T) / 2
        matrices = {"P": P, "U": U, "G": G, "flow": J - D, "gain": gain, "weight": D + G @ gain / 2}
        for name, matrix in matrices.items():
            self.register_buffer(name, torch.from_numpy(matrix))

    def f(self, x: Tensor) -> Tensor:
        return self._value_gradient(x) @ self.flow.to(x).T

    def g(self, x: Tensor) -> Tensor:
        return self.G.to(x).expand(*x.shape, self.n_inputs)

    def Q(self, x: Tensor) -> Tensor:
        gradient = self._value_gradient(x)
        return (gradient @ self.weight.to(x) * gradient).sum(-1)

    def V(self, x: Tensor) -> Tensor:
        return (x @ self.P.to(x) * x / 2 + log_cosh_penalty(2 * x @ self.U.to(x).T) / 8).sum(-1)

    def policy(self, x: Tensor) -> Tensor:
        return -self._value_gradient(x) @ self.gain.to(x).T

    def _value_gradient(self, x: Tensor) -> Tensor:
        U = self.U.to(x)
        return x @ self.P.to(x) + torch.tanh(2 * x @ U.T) @ U / 2
