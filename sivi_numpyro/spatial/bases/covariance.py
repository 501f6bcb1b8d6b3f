"""The covariance of a basis's coefficients at any range, as a tabulated inverse Cholesky factor.

    covariance = D L L' D        D is diagonal, and L is lower triangular with a unit diagonal

So `L^-1 (delta / D)` is standard normal, and the log-determinant needs only D. However closely the table
follows L, the prior is a normalised density. L^-1 is applied in two steps, `(I + N)(I + H)`:

- H regresses every coefficient on the first few, which hold the level and the trends of a smooth field. At
  long ranges that takes out nearly all the variance, so H is tabulated in full.
- N does the rest. It changes slowly with the range, and is a sum of a few fixed matrices with moving weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebfit, chebpts1
from scipy import linalg

from sivi_numpyro.machine import light_blas, side_by_side
from sivi_numpyro.spatial.bases.eigenbasis import Eigenbasis
from sivi_numpyro.spatial.chebyshev import chebyshev_polynomials
from sivi_numpyro.validation import float_dtype

# In units of the extent. The prior's 95% interval is 0.02 to 2, and the bounds lie over five sds out.
LOG_RANGE_BOUNDS = (-8.0, 5.0)
LOG_RANGE_PRIOR = (np.log(0.2), 1.2)

# Chebyshev nodes in the log range, about two for each unit; the columns of H; and the terms of N.
_NODES, _LEADING, _MATRICES = 26, 6, 4
# For so many copies of a field, adding up N would cost more than multiplying by each of its terms.
_FEW_COPIES = 12


@dataclass(frozen=True, eq=False)
class Covariance:
    """That of `width` coefficients of a field with sd 1. Those past the basis's rank are standard normal.

    Attributes:
        scales: Chebyshev series in the log range, shape (nodes, width + 2 + K): log D, the log `hazard` of
            the coefficients' summed variance, the log size of H, and the weights of N.
        leading: The same for H' over its size, shape (nodes, leading, width).
        matrices: The K terms of N', shape (K, width, width).
    """

    scales: np.ndarray
    leading: np.ndarray
    matrices: np.ndarray

    @classmethod
    def of(cls, basis: Eigenbasis, width: int, fixed_range: float | None) -> "Covariance":
        """Tabulate it over `LOG_RANGE_BOUNDS`, or at one range. Lengths are in units of the extent."""
        nodes = chebpts1(_NODES if fixed_range is None else 1)
        logs = np.interp(nodes, (-1, 1), LOG_RANGE_BOUNDS) if fixed_range is None else np.log([fixed_range])
        factors = side_by_side(lambda log: _factored(basis.prior(np.exp(log)), width), list(logs))
        scales, leading, rest = (np.array(part) for part in zip(*factors, strict=True))
        # The matrices are the principal components of N, with most weight on the likely ranges.
        weights = np.float32(0.02) + np.exp(-(((logs - LOG_RANGE_PRIOR[0]) / 2) ** 2) / 2, dtype=np.float32)
        flat = rest.reshape(len(nodes), -1)
        flat *= weights[:, None]
        with light_blas(width):
            components = np.linalg.eigh(flat @ flat.T)[1][:, -_MATRICES:]
            matrices = (components.T @ flat).reshape(-1, width, width)
        scales = chebfit(nodes, np.hstack([scales, components / weights[:, None]]), len(nodes) - 1)
        leading = chebfit(nodes, leading.reshape(len(nodes), -1), len(nodes) - 1).reshape(leading.shape)
        return cls(scales, leading.astype(float_dtype()), matrices.astype(float_dtype()))

    def logs(self, log_range: Any) -> tuple[np.ndarray, np.ndarray]:
        """log D (..., width) and the log hazard (...), at `log_range` (...) in NumPy."""
        values, width = self._polynomials(np.asarray(log_range)) @ self.scales, self.matrices.shape[-1]
        return values[..., :width], values[..., width]

    def at(self, log_range: Any, copies: int) -> tuple[Array, Array, Callable[[Array], Array]]:
        """D (width,), the hazard, and `I - L^-1`, for x (..., width) that holds so many copies of a field.

        That map gives the mean of each element of x given the earlier ones.
        """
        (_, count, width), polynomials = self.leading.shape, self._polynomials(log_range)
        logs, weights = jnp.split(_dot(polynomials, self.scales), [width + 2])
        values = jnp.exp(logs)
        leading = _weighted(polynomials * values[-1], self.leading)
        rest = _weighted(weights, self.matrices) if copies > _FEW_COPIES else None

        def regression(x: Array) -> Array:
            first = _dot(x[..., :count], leading)
            if rest is not None:
                return -first - _dot(x + first, rest)
            terms = jnp.split(_dot(x + first, np.hstack(list(self.matrices))), len(weights), -1)
            return -first - sum(weights[k] * term for k, term in enumerate(terms))

        return values[:width], values[width], regression

    def _polynomials(self, log_range: Any) -> Any:
        return chebyshev_polynomials(len(self.scales), log_range, LOG_RANGE_BOUNDS)


def hazard(held: Any) -> Any:
    """Minus the log of the share of the variance that is `held`."""
    return -np.log(np.clip(held, 1e-12, 1 - 1e-12))


def _dot(left: Any, right: Any) -> Array:
    return jnp.dot(left, right, precision="highest")


def _weighted(weights: Any, matrices: np.ndarray) -> Array:
    """The sum of `matrices` (K, a, b) with these `weights` (K,)."""
    return _dot(weights, matrices.reshape(len(matrices), -1)).reshape(matrices.shape[1:])


def _factored(covariance: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One node of the table: the first width + 2 `scales`, `leading`, and N' (width, width)."""
    rank, count = len(covariance), min(_LEADING, width)
    root = linalg.block_diag(linalg.cholesky(covariance, lower=True), np.eye(width - rank))
    sds = np.diag(root)
    first = root / sds[:, None]
    rest = np.eye(width, dtype=np.float32)
    if count < width:
        rest[count:, count:] = linalg.solve_triangular(
            first[count:, count:], np.eye(width - count), lower=True
        ).T
    inverse = linalg.solve_triangular(first[:count, :count], np.eye(count), lower=True)
    leading = np.vstack([inverse - np.eye(count), -first[count:, :count] @ inverse]).T
    size = np.sqrt(1 + np.square(leading).sum())
    scales = np.log([*sds, hazard(np.trace(covariance)), size])
    return scales, leading / size, rest - np.eye(width, dtype=np.float32)
