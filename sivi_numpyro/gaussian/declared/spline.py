"""A polyharmonic spline through scattered knots, which is kriging with the generalised covariance

    k(d) = |d|^3 + sum over g of |d[g]|^3

and a linear trend (Duchon, 1977; Matheron, 1973). In one dimension it is the natural cubic spline. It needs
no length scale, and far from the knots it goes on in straight lines. The second term lets a few knots for
each dimension learn effects that add up.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sivi_numpyro.gaussian.factors import matmul

# Of the mean kernel between knots. Without it, knots that nearly coincide would amplify rounding errors.
_NUGGET = 1e-5
# Stands for a variance that rounding has taken to zero or below.
_TINY = 1e-9


class Polyharmonic(NamedTuple):
    """`knots` (J, G), and the first J columns (J + G + 1, J) of the inverse of their kriging system."""

    knots: Any
    inverse: Any

    @classmethod
    def through(cls, knots: np.ndarray) -> "Polyharmonic":
        return cls(knots, np.linalg.inv(_system(knots))[:, : len(knots)])

    def weights(self, points: Any) -> Any:
        """By how much (..., J) the value at each knot counts at `points` (..., G), in NumPy or JAX."""
        if isinstance(points, np.ndarray) and isinstance(self.knots, np.ndarray):
            # Terms cancel, and noise in the map would make chains reject steps however short.
            return (_features(points.astype(float), self.knots) @ self.inverse).astype(points.dtype)
        return matmul(_features(points, self.knots), self.inverse)

    def pull_back(self, points: np.ndarray, by_weights: np.ndarray) -> np.ndarray:
        """A gradient (S, G) in `points` (S, G), from one (S, J) in their weights."""
        by_kernel, by_trend = np.hsplit(by_weights @ self.inverse.T, [len(self.knots)])
        gaps = points[:, None] - self.knots
        slopes = 3 * gaps * (np.linalg.norm(gaps, axis=2, keepdims=True) + abs(gaps))
        return np.einsum("sj,sjg->sg", by_kernel, slopes) + by_trend[:, :-1]

    def variances(self, points: np.ndarray) -> np.ndarray:
        """The kriging variance (S,) at `points` (S, G)."""
        features = _features(points, self.knots)
        return np.maximum(-np.vecdot(features, np.linalg.solve(_system(self.knots), features.T).T), _TINY)

    def most_telling(self, points: np.ndarray, count: int) -> list[int]:
        """Which `count` of `points` (S, G) to make knots of.

        Each in turn takes the most from the sum of their `variances` (Cohn, 1996).
        """
        features = _features(points, self.knots)
        explained = features @ np.linalg.solve(_system(self.knots), features.T)
        covariance, chosen = _kernel(points[:, None] - points) - explained, []
        for _ in range(count):
            columns = covariance / np.sqrt(np.diag(covariance).clip(0) + _TINY)
            chosen.append(int(np.square(columns).sum(0).argmax()))
            covariance = covariance - np.outer(columns[:, chosen[-1]], columns[:, chosen[-1]])
        return chosen


def _kernel(gaps: Any) -> Any:
    # The tiny term keeps second derivatives finite at a knot.
    squares = gaps * gaps
    total = squares.sum(-1)
    return total * (total + 1e-20) ** 0.5 + (squares * abs(gaps)).sum(-1)


def _features(points: Any, knots: Any) -> Any:
    """The kernel to each knot, the points themselves and a one; shape (..., J + G + 1)."""
    gaps = points[..., None, :] - knots
    xp: Any = jnp if isinstance(gaps, jax.Array) else np
    return xp.concatenate([_kernel(gaps), points, xp.ones_like(points[..., :1])], axis=-1)


def _system(knots: np.ndarray) -> np.ndarray:
    count, top = len(knots), _features(knots, knots)
    top[:, :count] += _NUGGET * top[:, :count].mean() * np.eye(count)
    return np.vstack([top, np.pad(top[:, count:].T, ((0, 0), (0, knots.shape[1] + 1)))])
