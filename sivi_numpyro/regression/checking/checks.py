"""Reasons not to trust a regression that the method of inference cannot see."""

from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.special import ndtri

from sivi_numpyro.families.base import Family, SiteValues
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.terms.fixed import Fixed

# Of the Pearson residuals' variance, which should be near 1. At 2, intervals are 30% too narrow.
_MIN_DISPERSION, _MAX_DISPERSION = 0.05, 2.0
# Exposures that differ by a factor of exp(40), or 2e17, occur in no survey.
_MAX_LOG_OFFSET_SPAN = 40
# A row's variance on the link scale, in standard units: an sd of a hundredth of a unit.
_LEAST_NOISE = 1e-4
_ONE_SIDED = "so the data bound the effect on one side only."


def separation(
    family: Family, seen: Observations, pull: np.ndarray, fixed: Fixed, of_row: np.ndarray | None
) -> tuple[str, bool] | None:
    """Separation (Albert and Anderson, 1984): coefficients that the likelihood would send to infinity.

    Args:
        pull: Of each row on one linear predictor, shape (n,); see `Family.pull`.
        fixed, of_row: That predictor's fixed effects, and which of their rows each of `seen` takes.

    Returns:
        A message, and whether the separated rows are of a probability; None if there are no such rows.
    """
    if not pull.any() or fixed.design.shape[1] == 0:
        return None
    rows = np.flatnonzero(seen.trials > 0)
    X, pull = fixed.design[rows if of_row is None else of_row[rows]], pull[rows]
    # Separation of all rows implies it in any sample that spans the columns, and a sample is quick.
    sample = np.random.default_rng(0).permutation(len(X))[:2000]
    spans = np.linalg.matrix_rank(X[sample]) == X.shape[1]
    if spans and _escape(X[sample], pull[sample]) is None or (direction := _escape(X, pull)) is None:
        return None
    parts = np.abs(fixed.term_sizes @ direction)
    names = [
        name for name, part in zip(fixed.formula.names, parts, strict=True) if part > 0.1 * parts.max() + 1e-6
    ]
    terms, moved = ", ".join(names) or "the intercept", seen.take(rows[pull * (X @ direction) > 1e-4])
    is_probability = any(one.is_probability for _, one, _ in family.by_source(moved.key))
    if moved.side.all():
        return f"{terms} singles out rows that are all censored, {_ONE_SIDED}", False
    if not is_probability and np.ptp(moved.y) == 0:
        alike = f"{moved.y[0]:g}" if moved.y[0] else "zero"
        return f"{terms} singles out rows that are all {alike}, {_ONE_SIDED}", False
    return (
        f"Separation: {terms} can predict the response perfectly in some or all rows, so only the prior "
        "limits the size of the effect. Merge rare levels or drop the term."
    ), is_probability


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
    family: Family, y: np.ndarray, eta: np.ndarray, trials: np.ndarray, sites: SiteValues, noise: Any = 0.0
) -> np.ndarray:
    """(y - mean) / sd, shape (n,), at one value of the linear predictor and the parameters.

    `noise` is the variance of any noise that is added to the linear predictor.
    """
    counted = np.maximum(trials, 1)
    return (y - family.mean(eta, sites, trials)) / counted / family.response_sd(eta, sites, counted, noise)


def censored_residuals(
    family: Family, y: np.ndarray, eta: np.ndarray, trials: np.ndarray, sites: SiteValues, side: np.ndarray
) -> np.ndarray:
    """Quantile residuals (n,) drawn from beyond the limit `y` on each row's `side`, in place of Pearson's."""
    limit = family.cumulative(y, eta, *family.extra(sites, trials))
    chance = limit + np.random.default_rng(0).random(len(y)) * ((side > 0) - limit)
    return ndtri(np.clip(chance, 1e-9, 1 - 1e-9))


def overdispersion(family: Family, residuals: np.ndarray, weights: Any = None) -> list[str]:
    """Poisson and binomial responses have no parameter of their own to take up extra variation."""
    ratio = np.average(np.minimum(residuals**2, 25), weights=weights)
    count = len(residuals) if weights is None else np.maximum(weights, 1).sum()
    if not family.overdispersion_advice or ratio < _MAX_DISPERSION + 5 / np.sqrt(count):
        return []
    return [
        f"Overdispersion: the residual variance is at least {ratio:.1f} times what the {family.name} family "
        f"allows, so intervals are too narrow. Try {family.overdispersion_advice}."
    ]


def interpolation(family: Family, residuals: np.ndarray, weights: np.ndarray) -> list[str]:
    """With very large counts, a field of full rank can take up overdispersion and so hide it."""
    ratio = np.average(residuals**2, weights=weights)
    if not family.overdispersion_advice or ratio > _MIN_DISPERSION:
        return []
    return [
        f"The fit passes through the data: the residual variance is {ratio:.2g} times the {family.name} "
        "family's. Any further noise at a site was taken for spatial pattern, so intervals at new sites may "
        f"be too narrow. Try {family.overdispersion_advice}."
    ]


def vanished_noise(family: Family, expected: np.ndarray, sites: SiteValues) -> list[str]:
    """Given exact copies, a field that can pass through the data takes the dispersion to zero."""
    if not np.median(family.link_noise(expected, sites)) < _LEAST_NOISE:
        return []
    return [
        "The dispersion has gone to zero, because rows that repeat a site or have a weight above 1 count as "
        "replicates that agree exactly. Drop the copies, scale the weights to at most 1, or lower the rank."
    ]


def require_plausible_offset(family: Family, offset: np.ndarray) -> None:
    """An exposure given without its log would ask for means that no number can hold."""
    if family.link != "identity" and np.ptp(offset) > _MAX_LOG_OFFSET_SPAN:
        raise ValueError(
            f"the offset runs from {offset.min():g} to {offset.max():g}, which is absurd on the "
            f"{family.link} scale; for an exposure, give its log"
        )


def absurd_means(
    family: Family, y: np.ndarray, means: np.ndarray, weights: np.ndarray, has_offset: bool
) -> list[str]:
    """A flexible dispersion can excuse fitted means that are orders of magnitude from the response."""
    if family.link != "log" or not y.any():
        return []
    ratio, dwarfed = (weights @ means) / (weights @ y), np.mean(y[y > 0] > 1e5 * means[y > 0])
    if 0.1 < ratio < 10 and dwarfed < 0.02:
        return []
    found = (
        f"add up to {ratio:.2g} times the response"
        if dwarfed < 0.02
        else "are nearly zero where the response is not"
    )
    advice = "An offset is on the log scale: give an exposure as log(exposure)."
    return [
        f"The fitted means {found}. "
        + (advice if has_offset else "Look for extreme values and skewed covariates.")
    ]
