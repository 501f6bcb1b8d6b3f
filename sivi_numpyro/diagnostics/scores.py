"""Scores of predictions on held-out data, and residuals.

`observed` is shaped (n,). Draws are shaped (S, n), as `Posterior.predict` returns them.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

__all__ = ["auc", "coverage", "crps", "log_score", "quantile_residuals", "rmspe"]

# Sorting copies the draws, so it takes 32 MB of them at a time.
_VALUES_PER_CHUNK = 2**22


def rmspe(observed: ArrayLike, predicted: ArrayLike) -> float:
    """Root mean squared prediction error of predictions (n,), or of the mean of draws (S, n)."""
    y = _observed(observed)
    return float(np.sqrt(np.mean((y - _point_predictions(predicted, y)) ** 2)))


def auc(observed: ArrayLike, predicted: ArrayLike) -> float:
    """Area under the ROC curve: the chance that a 1 is ranked above a 0, with ties counted as half.

    `predicted` holds probabilities (n,), or draws (S, n) to be averaged.
    """
    y = _observed(observed)
    other = np.flatnonzero((y != 0) & (y != 1))
    if other.size:
        raise ValueError(f"observed must hold only 0 and 1; row {other[0]} is {y[other[0]]:g}.")
    ones, zeros = y.sum(), (1 - y).sum()
    if not ones or not zeros:
        raise ValueError("observed must hold both 0 and 1.")
    ranks = stats.rankdata(_point_predictions(predicted, y))
    return float((ranks @ y - ones * (ones + 1) / 2) / (ones * zeros))


def crps(observed: ArrayLike, draws: ArrayLike) -> float:
    """Mean continuous ranked probability score of draws X: E|X - y| - E|X - X'| / 2. Lower is better."""
    y = _observed(observed)
    values = _matching("draws", draws, y, ndims=(2,))
    size = len(values)
    # For sorted draws, the sum over all pairs is a weighted sum.
    weights = (2 * np.arange(size) + 1 - size) / size**2
    width = max(1, _VALUES_PER_CHUNK // size)
    total = 0.0
    for first in range(0, len(y), width):
        errors = np.sort(values[:, first : first + width], axis=0) - y[first : first + width]
        total += np.sum(np.abs(errors).mean(axis=0) - weights @ errors)
    return float(total / len(y))


def log_score(log_likelihood: ArrayLike) -> float:
    """Mean negative log predictive density, from `Posterior.log_likelihood` (S, n). Lower is better."""
    values = np.asarray(log_likelihood, dtype=float)
    if values.ndim != 2 or values.size == 0:
        raise ValueError(f"log_likelihood must be shaped (draws, rows); got {values.shape}.")
    _refuse("log_likelihood", np.isnan(values) | np.isposinf(values))
    return float(np.log(len(values)) - special.logsumexp(values, axis=0).mean())


def coverage(observed: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> float:
    """The share of observations inside their intervals (n,), ends included."""
    y = _observed(observed)
    low, high = _matching("lower", lower, y, ndims=(1,)), _matching("upper", upper, y, ndims=(1,))
    if (low > high).any():
        raise ValueError(f"lower is above upper in row {np.argmax(low > high)}.")
    return float(np.mean((low <= y) & (y <= high)))


def quantile_residuals(observed: ArrayLike, draws: ArrayLike, *, seed: int = 0) -> np.ndarray:
    """Randomised quantile residuals (n,) from predictive draws: standard normal if the model is right.

    Each observation is ranked among its draws with ties broken at random, so counts work too
    (Dunn and Smyth 1996).
    """
    y = _observed(observed)
    values = _matching("draws", draws, y, ndims=(2,))
    # Compare in the precision of the draws, or a tie could pass for a difference.
    y = y.astype(values.dtype) if values.dtype.kind == "f" else y
    below, tied = (values < y).sum(axis=0), (values == y).sum(axis=0)
    rank = below + np.random.default_rng(seed).uniform(size=len(y)) * (tied + 1)
    return special.ndtri(rank / (len(values) + 1))


def _observed(observed: ArrayLike) -> np.ndarray:
    y = np.asarray(observed, dtype=float)
    if y.ndim != 1 or y.size == 0:
        raise ValueError(f"observed must be shaped (rows,) and not empty; got {y.shape}.")
    _refuse("observed", ~np.isfinite(y))
    return y


def _matching(name: str, array: ArrayLike, y: np.ndarray, *, ndims: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(array)
    values = values if values.dtype.kind in "iuf" else values.astype(float)
    if values.ndim not in ndims or values.shape[-1] != len(y) or values.size == 0:
        shapes = " or ".join(f"({len(y)},)" if ndim == 1 else f"(draws, {len(y)})" for ndim in ndims)
        raise ValueError(f"{name} must be shaped {shapes} to match observed; got {values.shape}.")
    _refuse(name, ~np.isfinite(values))
    return values


def _point_predictions(predicted: ArrayLike, y: np.ndarray) -> np.ndarray:
    return np.atleast_2d(_matching("predicted", predicted, y, ndims=(1, 2))).mean(axis=0, dtype=float)


def _refuse(name: str, is_bad: np.ndarray) -> None:
    if is_bad.any():
        raise ValueError(
            f"{name} is missing or infinite in row {np.atleast_2d(is_bad).any(axis=0).argmax()}."
        )
