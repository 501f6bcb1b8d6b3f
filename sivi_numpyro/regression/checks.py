"""Reasons not to trust a regression that the method of inference cannot see."""

from collections.abc import Mapping

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import KDTree

from sivi_numpyro.families.base import Family
from sivi_numpyro.regression.sites import Sites

_MAX_NEIGHBOUR_CORRELATION = 0.2
_MAX_DISPERSION = 2.0


def separation(
    family: Family, X: np.ndarray, y: np.ndarray, trials: np.ndarray, to_terms: np.ndarray, names: list[str]
) -> list[str]:
    """Look for coefficients that the likelihood would send to infinity.

    `X`, shape (n, q), is whitened, and `to_terms`, shape (p, q), maps its coefficients to the size of
    each named term's part in the linear predictor.
    """
    if not family.can_be_zero or X.shape[1] == 0:
        return []
    side = -1.0 * (y == 0) + ((y == trials) if family.link == "logit" else 0)
    X, side = X[trials > 0], side[trials > 0]
    # Separation of all rows implies it in any sample that spans the columns, and a sample is quick.
    sample = np.random.default_rng(0).permutation(len(X))[:2000]
    spans = np.linalg.matrix_rank(X[sample]) == X.shape[1]
    if spans and _escape(X[sample], side[sample]) is None or (direction := _escape(X, side)) is None:
        return []
    parts = np.abs(to_terms @ direction)
    terms = ", ".join(name for name, part in zip(names, parts, strict=True) if part > 0.1 * parts.max())
    if family.link == "log":
        return [f"{terms} singles out rows that are all zero, so the data bound the effect on one side only."]
    return [
        f"Separation: {terms} can predict the response perfectly in some or all rows, so only the prior "
        "limits the size of the effect. Merge rare levels or drop the term."
    ]


def _escape(X: np.ndarray, side: np.ndarray) -> np.ndarray | None:
    """A direction that moves rows only towards the `side` (-1, 1, or 0 for neither) where they lie."""
    outward = X[side != 0] * side[side != 0, None]
    pinned = np.linalg.qr(X[side == 0], mode="r")
    if len(outward) == 0 or (len(pinned) and np.linalg.matrix_rank(pinned) == X.shape[1]):
        return None
    best = linprog(
        -outward.sum(axis=0), -outward, np.zeros(len(outward)), pinned, np.zeros(len(pinned)), bounds=(-1, 1)
    )
    return best.x if best.success and (outward @ best.x).max() > 1e-3 else None


def pearson_residuals(
    family: Family, y: np.ndarray, eta: np.ndarray, trials: np.ndarray, sites: Mapping[str, float]
) -> np.ndarray:
    """Residuals over their sds, shape (n,), at one value of the linear predictor and the parameters."""
    mean = family.inverse_link(eta if family.link == "identity" else np.clip(eta, -25, 25))
    counted = np.maximum(trials, 1)
    sd = family.slope(mean) * np.sqrt(family.link_noise(mean, sites, counted))
    return (y - family.mean(eta, sites, trials)) / counted / sd


def low_rank(residuals: np.ndarray, sites: Sites, rank: int) -> list[str]:
    """Neighbouring sites share residuals when the field has detail that the basis cannot draw."""
    sums = np.bincount(sites.of_row, np.clip(residuals, -4, 4)) / np.sqrt(np.bincount(sites.of_row))
    neighbours = KDTree(sites.points).query(sites.points, k=2)[1][:, 1]
    correlation = np.corrcoef(sums, sums[neighbours])[0, 1]
    # Most neighbours are mutual, so there are about 0.6 independent pairs for each site.
    if not correlation > max(_MAX_NEIGHBOUR_CORRELATION, 3 / np.sqrt(0.6 * len(sites))):
        return []
    return [
        f"The rank, {rank}, is too low for the finest spatial detail: residuals at neighbouring sites have "
        f"a correlation of {correlation:.2f}. Predictions are smoother than the data, and intervals for "
        "coefficients may be too narrow. Try a higher rank."
    ]


def overdispersion(family: Family, residuals: np.ndarray) -> list[str]:
    """Poisson and binomial responses have no parameter of their own to take up extra variation."""
    ratio = np.mean(np.minimum(residuals**2, 25))
    if not family.overdispersion_advice or ratio < _MAX_DISPERSION + 5 / np.sqrt(len(residuals)):
        return []
    return [
        f"Overdispersion: the residual variance is at least {ratio:.1f} times what the {family.name} family "
        f"allows, so intervals are too narrow. Try {family.overdispersion_advice}."
    ]
