"""The mass matrix, as an affine change of coordinates that is learnt from positions and gradients.

As in nutpie, the covariance is the geometric mean of that of the positions and the inverse of that of the
gradients. For a Gaussian both are right after a few draws. Otherwise their mean widens a direction only as
far as steps can follow.
"""

from typing import NamedTuple

import numpy as np

# Positions and gradients are cut at this many present sds, so that one visit to a tail cannot set the mass.
_CUT = 8.0


class Mass(NamedTuple):
    """v = centre + S u, where S is `root` (A, A) on the first A coordinates and `scale` on the others."""

    centre: np.ndarray
    root: np.ndarray
    scale: np.ndarray

    @classmethod
    def identity(cls, size: int, dense: int, dtype: np.dtype) -> "Mass":
        return cls(np.zeros(size, dtype), np.eye(dense, dtype=dtype), np.ones(size - dense, dtype))

    @classmethod
    def of(cls, draws: np.ndarray, dense: int) -> "Mass":
        """From the positions of independent draws (S, D) alone. What chance explains is left out."""
        low, high = np.quantile(draws, [0.005, 0.995], axis=0)
        draws, chance = np.clip(draws, low, high), 4 / np.sqrt(len(draws))
        centre, sds = draws.mean(0), draws.std(0)
        leading = ((draws - centre) / sds)[:, :dense]
        correlation = (1 - chance) * leading.T @ leading / len(draws) + chance * np.eye(dense)
        centre, sds = np.where(abs(centre) > chance * sds, centre, 0), np.where(abs(sds - 1) > chance, sds, 1)
        return cls(centre, sds[:dense, None] * _power(correlation, 0.5), sds[dense:])

    def transform(self, u: np.ndarray) -> np.ndarray:
        return self.centre + self._times(u, self.root.T, self.scale)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        return self._times(gradient, self.root, self.scale)

    def whiten(self, v: np.ndarray) -> np.ndarray:
        return self._times(v - self.centre, np.linalg.inv(self.root).T, 1 / self.scale)

    def then(self, inner: "Mass") -> "Mass":
        """The mass whose u is that of `inner`, which was learnt in this one's u."""
        parts = self.transform(inner.centre[None])[0], self.root @ inner.root, self.scale * inner.scale
        return Mass(*(part.astype(self.centre.dtype) for part in parts))

    @staticmethod
    def _times(x: np.ndarray, matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        if not len(diagonal):
            return x @ matrix
        product = x * np.append(np.zeros(len(matrix), diagonal.dtype), diagonal)
        product[:, : len(matrix)] = x[:, : len(matrix)] @ matrix
        return product


class Moments:
    """Running moments of positions and gradients, with the cross moments of the first `dense` coordinates."""

    def __init__(self, size: int, dense: int) -> None:
        self.count, self._cross = 0, np.zeros((2, dense, dense))
        self._sums, self._squares = np.zeros((2, 2, size))

    def add(self, positions: np.ndarray, gradients: np.ndarray) -> None:
        """Count some draws, each (S, D)."""
        both = np.clip(np.nan_to_num(np.stack([positions, gradients])), -_CUT, _CUT)
        leading = both[..., : self._cross.shape[1]]
        self.count += len(positions)
        self._sums += both.sum(1)
        self._squares += (both**2).sum(1)
        self._cross += leading.mT @ leading

    def mass(self) -> Mass:
        dense, means = self._cross.shape[1], self._sums / self.count
        # A few draws' worth of the present mass keeps an estimate from few draws near to it.
        prior = 0.01 + dense / self.count
        variances = np.maximum(self._squares / self.count - means**2, 0)[:, dense:] + 0.01
        leading = means[:, :dense, None]
        positions, gradients = self._cross / self.count - leading * leading.mT + prior * np.eye(dense)
        half, inverse_half = _power(gradients, 0.5), _power(gradients, -0.5)
        covariance = inverse_half @ _power(half @ positions @ half, 0.5) @ inverse_half
        variance = np.sqrt(variances[0] / variances[1])
        # The mean gradient takes the chance out of the mean position, as a control variate.
        centre = means[0] + np.append(covariance @ means[1, :dense], variance * means[1, dense:])
        return Mass(centre, _power(covariance, 0.5), np.sqrt(variance))


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-6) ** power @ vectors.T
