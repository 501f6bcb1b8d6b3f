"""Whether a survey has detail that the basis cannot draw, and the lattice to draw it with.

Both are read from the residuals of a quick fit of the other terms, so only training rows have a say.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr
from scipy.spatial import KDTree

from sivi_numpyro.spatial.lattice import Lattice
from sivi_numpyro.spatial.sites import Sites
from sivi_numpyro.spatial.unfolding import APART
from sivi_numpyro.terms.base import Term, Training
from sivi_numpyro.terms.matrices import Lookup, Noise, as_operator

# Below this, a neighbour's residual explains under 4% of the variance, which does not repay a lattice.
_MAX_NEIGHBOUR_CORRELATION = 0.2
# The budget of a lattice that nobody asked for. Past a few nodes for each site, more tell nothing.
MOST_NODES, _NODES_PER_SITE = 30_000, 3
# Each dense coefficient adds a full column to the lattice's factor.
MOST_DENSE = 800
# These are in units of the distance at which the residuals' correlation has halved.
_SPACING, _LEAST_REACH, _MOST_REACH = 0.4, 2.5, 10.0
# The least spacing, in typical distances from a site to the next. The data cannot place finer detail.
_SPACING_IN_GAPS = 1.25
# Spacings lie on a ladder that starts there, so that rounding errors in the pilot do not move the nodes.
# Rungs this close leave at most a tenth of the budget unused.
_RUNG = 1.05


def pilot_residuals(terms: Sequence[Term], training: Training) -> np.ndarray:
    """Pearson residuals (n,), up to a factor, of a few steps of lightly penalised quasi-likelihood."""
    family, counted = training.family, np.maximum(training.trials, 1)
    # A free effect for nearly every site would hide what a field should be given.
    operators = [
        as_operator(term.design, math.prod(term.shape))
        for term in terms
        if not isinstance(term.design, Noise)
        and not (isinstance(term.design, Lookup) and math.prod(term.shape) > len(training.sites) / 2)
    ]
    ends = np.cumsum([operator.shape[1] for operator in operators])

    def times(x: np.ndarray) -> np.ndarray:
        pieces = zip(operators, np.split(x, ends[:-1]), strict=True)
        return np.sum([op @ x.astype(op.dtype) for op, x in pieces], axis=0, dtype=float)

    def linearised(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = eta if family.link == "identity" else family.inner_mean(np.clip(eta, -15, 15))
        slope = family.slope(mean) * np.ones(len(eta))
        # The variance of a log link lies between a count's and a gamma's.
        root = np.sqrt(training.weights * counted * (slope / (1 + slope) if family.link == "log" else slope))
        return root, root * (training.y / counted - mean) / slope

    def solve(root: np.ndarray, response: np.ndarray) -> np.ndarray:
        def transposed(r: np.ndarray) -> np.ndarray:
            return np.concatenate([(root * r).astype(op.dtype) @ op for op in operators])

        weighted = LinearOperator((len(root), ends[-1]), lambda x: root * times(x), transposed, dtype=float)
        return lsmr(weighted, response, damp=0.01 if family.link == "identity" else 3, maxiter=20)[0]

    fit = np.zeros(len(counted))
    for _ in range(1 if family.link == "identity" else 5):
        root, residuals = linearised(training.offset + fit)
        steps = residuals if family.link == "identity" else np.clip(residuals, -3 * root, 3 * root + 3)
        fit = times(solve(root, root * fit + steps))
    residuals = linearised(training.offset + fit)[1]
    return residuals / (residuals.std() or 1)


def neighbour_correlation(residuals: np.ndarray, sites: Sites) -> float:
    """The correlation of the residuals (n,) at nearest sites; 0 if it is slight or could be chance."""
    sums = _by_site(residuals, sites)
    neighbours = KDTree(sites.points).query(sites.points, k=2)[1][:, 1]
    correlation = np.mean(sums * sums[neighbours])
    # Most neighbours are mutual, so there are about 0.6 independent pairs for each site.
    least = max(_MAX_NEIGHBOUR_CORRELATION, 3 / np.sqrt(0.6 * len(sites)))
    return correlation if correlation > least else 0.0


def dense_coefficients(terms: Sequence[Term]) -> int:
    """How many coefficients are linked to a large share of the rows."""
    return sum(
        math.prod(term.shape)
        for term in terms
        if not isinstance(term.design, Lookup | Noise) and (len(term.shape) < 2 or term.shape[1] > 8)
    )


def apart(sites: Sites, copy: np.ndarray) -> Sites:
    """The sites of each `copy` (n,) of a field, such as its times, far from those of the others.

    The copies lie along a further axis.
    """
    keys, of_row = np.unique(copy * len(sites) + sites.of_row, return_inverse=True)
    points = np.column_stack([sites.points[keys % len(sites)], APART * (keys // len(sites))])
    return replace(sites, points=points, of_row=of_row)


def too_coarse(residuals: np.ndarray, sites: Sites, cause: str, advice: str) -> list[str]:
    """After the fit, neighbouring sites share residuals (n,) if the field has detail that was not drawn."""
    if not (correlation := neighbour_correlation(residuals, sites)):
        return []
    return [
        f"{cause} for the finest spatial detail: residuals at neighbouring sites have a correlation of "
        f"{correlation:.2f}. Predictions are smoother than the data, and intervals for coefficients may be "
        f"too narrow. {advice}"
    ]


def half_distance(residuals: np.ndarray, sites: Sites) -> float:
    """The distance at which the correlation of the residuals (n,) has halved, in the user's units."""
    points = sites.points
    sums, order = _by_site(residuals, sites), np.random.default_rng(0).permutation(len(sites))
    pairs: list[np.ndarray] = []
    # Neighbours among ever fewer sites give pairs at ever longer distances.
    while not pairs or len(order) > 200:
        distances, others = KDTree(points[order]).query(points[order[:8000]], k=min(9, len(order)))
        products = sums[order[:8000], None] * sums[order[others[:, 1:]]]
        pairs.append(np.column_stack([distances[:, 1:].ravel(), products.ravel()]))
        order = order[: len(order) // 5]
    found = np.concatenate(pairs)
    if len(found := found[found[:, 0] < APART / 2]) < 3:
        raise ValueError("a fine-scale part needs several sites at one time")
    bins = np.array_split(found[np.argsort(found[:, 0])], int(np.clip(len(found) // 600, 3, 30)))
    distance, correlation = np.array([one.mean(axis=0) for one in bins]).T
    falling = np.minimum.accumulate(correlation)
    return sites.extent * float(np.interp(-falling[0] / 2, -falling, distance))


def choose_lattice(
    points: np.ndarray, seen: Sites, copies: int, half: float, spacing: float | None, limit: int
) -> Lattice | None:
    """A lattice over `points` (sites, 2), or None if a given `spacing` needs more than `limit` nodes.

    Without one it is as fine as the detail asks, the data can resolve and the budget allows. Where that adds
    few nodes, it reaches far enough into gaps for the field to have forgotten the data.

    Args:
        seen: The sites of the field's `copies`, set `apart`. Each copy has its own values at the nodes.
    """
    is_given = spacing is not None
    if spacing is None:
        gaps = KDTree(seen.points).query(seen.points[:: 1 + len(seen) // 5000], k=2)[0][:, 1]
        spacing = _SPACING_IN_GAPS * seen.extent * float(np.median(gaps[gaps < APART / 2]))
        spacing *= _RUNG ** math.floor(math.log(max(_SPACING * half / spacing, 1), _RUNG))
        limit = min(limit, max(_NODES_PER_SITE * len(seen) // copies, 1000))
    while (near := Lattice.around(points, spacing, _LEAST_REACH * max(half, spacing), limit)) is None:
        if is_given:
            return None
        spacing *= _RUNG
    for reach in (_MOST_REACH, _MOST_REACH / 2):
        if wide := Lattice.around(points, spacing, reach * max(half, spacing), int(1.25 * len(near))):
            return wide
    return near


def _by_site(residuals: np.ndarray, sites: Sites) -> np.ndarray:
    """The residuals of each site together, with mean 0 and sd 1; shape (sites,)."""
    sums = np.bincount(sites.of_row, np.clip(residuals, -4, 4)) / np.sqrt(np.bincount(sites.of_row))
    return (sums - sums.mean()) / (sums.std() or 1)
