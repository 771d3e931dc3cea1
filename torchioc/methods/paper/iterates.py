"""The state of the paper's two algorithms, and one update of it. NumPy, because each update is tiny."""

import numpy as np
from torch import Tensor

from torchioc.numerics.tolerances import TINY

Array = np.ndarray


def as_array(values: Tensor) -> Array:
    return values.detach().cpu().numpy().copy()


def weight_direction(R_inverse: Array, u: Array, error: Array) -> Array:
    """R⁻¹Euᵀ + uEᵀR⁻¹, the negative gradient of ‖E‖² in a symmetric R. The paper prints u and E swapped."""
    half = np.outer(R_inverse @ error, u)
    return half + half.T


class WeightIterate:
    """Algorithm 2: u = −½R⁻¹W_g·products·W_V at each sample.

    `products` is σ_g∇σ_Vᵀ, (N, L_g, L_V). A known g is its own σ_g, with W_g = I.
    """

    #: The paper's update of W_V, as a share of the negative gradient.
    share = 1.0

    def __init__(self, products: Array, W_g: Array, R: Array, W_V: Array) -> None:
        self.products, self.R, self.W_V = products, R, W_V
        self.R_inverse = np.linalg.inv(R)
        self.leverage = self.R_inverse @ W_g  # R⁻¹W_g

    def inputs(self, samples: int | slice = slice(None)) -> Array:
        return -0.5 * self.products[samples] @ self.W_V @ self.leverage.T

    def value_direction(self, sample: int, error: Array) -> Array:
        """The negative gradient of ‖E‖² in W_V."""
        return error @ self.leverage @ self.products[sample]

    def move(self, R: Array, W_V: Array) -> None:
        if R is not self.R:
            self.R_inverse = np.linalg.inv(R)
            self.leverage = self.R_inverse @ self.R @ self.leverage
        self.R, self.W_V = R, W_V

    def norms(self) -> dict[str, float]:
        return {"norm of W_V": float(np.linalg.norm(self.W_V))}


class ModelFreeIterate(WeightIterate):
    """Algorithm 1: u = −Kσ_u, where K⁺ = (R⁺)⁻¹RKW_u†W_u⁺ and 2KW_u† stands in for R⁻¹W_g.

    `features` is σ_u at each sample, and `table` maps W_V to W_u.
    """

    share = 0.5

    def __init__(
        self, products: Array, features: Array, table: Array, K: Array, R: Array, W_V: Array
    ) -> None:
        self.features, self.table, self.K = features, table, K
        # Scaling the rows and columns of W_u leaves KW_u† as it is, and keeps units out of its rounding.
        self.columns = np.linalg.norm(features, axis=0).clip(min=TINY**0.5)
        self.rows = np.linalg.norm(table @ W_V * self.columns, axis=1)
        super().__init__(products, R @ self._leverage(table @ W_V), R, W_V)

    def inputs(self, samples: int | slice = slice(None)) -> Array:
        return -self.features[samples] @ self.K.T

    def move(self, R: Array, W_V: Array) -> None:
        super().move(R, W_V)
        W_u = self.table @ W_V
        self.K = 0.5 * self.leverage @ W_u
        self.leverage = self._leverage(W_u)

    def norms(self) -> dict[str, float]:
        return super().norms() | {"norm of K": float(np.linalg.norm(self.K))}

    def _leverage(self, W_u: Array) -> Array:
        scaled = (W_u * self.columns).T / self.rows
        return 2 * np.linalg.lstsq(scaled, (self.K * self.columns).T, rcond=1e-15)[0].T / self.rows
