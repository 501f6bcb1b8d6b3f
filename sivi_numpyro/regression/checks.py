"""Reasons not to trust a regression that the method of inference cannot see."""

from typing import Any

import numpy as np
from scipy.optimize import linprog

from sivi_numpyro.families.base import Family, Sites

_MIN_DISPERSION, _MAX_DISPERSION = 0.05, 2.0
_MAX_LOG_OFFSET_SPAN = 40


def separation(
    family: Family, X: np.ndarray, y: np.ndarray, trials: np.ndarray, to_terms: np.ndarray, names: list[str]
) -> list[str]:
    """Look for coefficients that the likelihood would send to infinity.

    `X`, shape (n, q), is whitened, and `to_terms`, shape (p, q), maps its coefficients to the size of
    each named term's part in the linear predictor.
    """
    if not family.can_be_zero or X.shape[1] == 0:
        return []
    side = -1.0 * (y == 0) + ((y == trials) if family.is_probability else 0)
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
    family: Family, y: np.ndarray, eta: np.ndarray, trials: np.ndarray, sites: Sites, noise: Any = 0.0
) -> np.ndarray:
    """Residuals over their sds, shape (n,), at one value of the linear predictor and the parameters.

    `noise` is the variance of any noise that is added to the linear predictor.
    """
    counted = np.maximum(trials, 1)
    return (y - family.mean(eta, sites, trials)) / counted / family.response_sd(eta, sites, counted, noise)


def overdispersion(family: Family, residuals: np.ndarray) -> list[str]:
    """Poisson and binomial responses have no parameter of their own to take up extra variation."""
    ratio = np.mean(np.minimum(residuals**2, 25))
    if not family.overdispersion_advice or ratio < _MAX_DISPERSION + 5 / np.sqrt(len(residuals)):
        return []
    return [
        f"Overdispersion: the residual variance is at least {ratio:.1f} times what the {family.name} family "
        f"allows, so intervals are too narrow. Try {family.overdispersion_advice}."
    ]


def interpolation(family: Family, residuals: np.ndarray) -> list[str]:
    """With very large counts, a field of full rank can take up overdispersion and so hide it."""
    ratio = np.mean(residuals**2)
    if not family.overdispersion_advice or ratio > _MIN_DISPERSION:
        return []
    return [
        f"The fit passes through the data: the residual variance is {ratio:.2g} times the {family.name} "
        "family's. Any further noise at a site was taken for spatial pattern, so intervals at new sites may "
        f"be too narrow. Try {family.overdispersion_advice}."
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
    if family.link != "log":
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
