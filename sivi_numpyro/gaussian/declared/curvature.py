"""Each row's curvature W in its linear predictors, as a secant over antithetic draws.

    slopes = -W etas        by least squares, where both are half the difference within a pair of draws

A pair (i, j) of linear predictors may be coupled. W is then diagonal in eta[i] + loading * eta[j] and eta[j],
which is its LDL' factorisation.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sivi_numpyro.gaussian.declared.normal_equations import Pair

# Below this correlation between their levels, two linear predictors do not repay a denser factor.
_LEAST_COUPLED = 0.2
# Linear predictors are in standard units, so a larger loading is the noise of a row that has no curvature.
_MOST_LOADING = 4.0
_TINY = 1e-30


class Curvature(NamedTuple):
    """The rows' `weights` and `variances` (n,) in each linear predictor, and the `loadings` of each pair."""

    weights: list[np.ndarray]
    variances: list[np.ndarray]
    loadings: list[np.ndarray]

    @classmethod
    def of(
        cls, etas: Sequence[np.ndarray], slopes: Sequence[np.ndarray], coupled: Sequence[Pair]
    ) -> "Curvature":
        """From `etas` and `slopes` (pairs, n) for each linear predictor. None is `coupled` to two others."""
        etas, slopes, loadings = list(etas), list(slopes), []
        for i, j in coupled:
            x = np.array([etas[i], etas[j]], float)
            ((xx, xy), (_, yy)), (by_x, by_y) = np.einsum("isn,jsn->ijn", x, x), (x * slopes[i]).sum(1)
            own, cross = xy * by_y - yy * by_x, xy * by_x - xx * by_y
            loadings.append(
                np.where(own > 0, cross / (abs(own) + _TINY), 0).clip(-_MOST_LOADING, _MOST_LOADING)
            )
            etas[i], slopes[j] = etas[i] + loadings[-1] * etas[j], slopes[j] - loadings[-1] * slopes[i]
        variances = [np.square(eta).mean(0).astype(float) for eta in etas]
        weights = [
            np.maximum(-(eta * slope).mean(0), 0) / np.maximum(variance, _TINY)
            for eta, slope, variance in zip(etas, slopes, variances, strict=True)
        ]
        return cls(weights, variances, loadings)


def worth_coupling(etas: Sequence[np.ndarray], slopes: Sequence[np.ndarray]) -> list[Pair]:
    """The pairs of linear predictors that the rows tie most closely, such as a density and a mean weight."""
    strengths = {}
    for i, j in combinations(range(len(etas)), 2):
        if etas[i].shape == etas[j].shape:
            weights, _, (loadings,) = Curvature.of(etas, slopes, [(i, j)])
            squares = weights[i].sum() * (weights[j].sum() + weights[i] @ loadings**2)
            strengths[i, j] = abs(weights[i] @ loadings) / np.sqrt(squares + _TINY)
    coupled: list[Pair] = []
    for pair in sorted(strengths, key=strengths.__getitem__, reverse=True):
        if strengths[pair] > _LEAST_COUPLED and not np.isin(pair, coupled).any():
            coupled.append(pair)
    return coupled
