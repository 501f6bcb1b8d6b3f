"""A rough normal reading of each row, as in iteratively reweighted least squares."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sivi_numpyro.terms.base import Block, Collinear, Training

_STEPS, _MOST_ROWS = 6, 10_000
# No row counts for less than this share of a typical one, nor for more than its inverse.
_LEAST_WEIGHT = 1e-3


class Working(NamedTuple):
    """Each has shape (n,).

    Attributes:
        fit, residuals: Their sum is a reading of the linear predictor, less the offset.
        weights: How many typical rows each is worth.
    """

    fit: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray


def working_rows(blocks: Sequence[Block], training: Training) -> Working:
    """The rows as they are seen from a quick fit of the fixed effects and of the dense `Collinear` blocks.

    Where a field is far below its mean, as beyond a species' range, zeros say next to nothing. Read from the
    mean, they would seem to fix the field there, and at the wrong level.
    """
    dense = [one for one in blocks if isinstance(one, Collinear) and isinstance(one.design, np.ndarray)]
    designs: list[Any] = [training.X, *(one.design for one in dense)]
    ridge = np.concatenate([np.full(training.X.shape[1], 0.04), *(one.typical_sd**-2 for one in dense)])
    count = len(training.y)
    rows = np.sort(np.random.default_rng(0).permutation(count)[:_MOST_ROWS])
    columns, coefficients = np.hstack([one[rows] for one in designs]), np.zeros(len(ridge))
    for _ in range(1 if training.family.link == "identity" else _STEPS):
        fit, residuals, weights = _read(training, rows, columns @ coefficients)
        weighted = columns.T * weights / _typical_noise(training)
        coefficients = np.linalg.solve(weighted @ columns + np.diag(ridge), weighted @ (fit + residuals))
    parts = np.split(coefficients, np.cumsum([one.shape[1] for one in designs[:-1]]))
    fit = np.sum([one @ part.astype(one.dtype) for one, part in zip(designs, parts, strict=True)], axis=0)
    return _read(training, np.arange(count), fit)


def _read(training: Training, rows: np.ndarray, fit: np.ndarray) -> Working:
    family, y, trials = training.family, training.y[rows], training.trials[rows]
    if family.link == "identity":
        return Working(fit, training.working_response[rows] - fit, training.weights[rows])
    eta = np.clip(training.offset[rows] + fit, -25, 25)
    mean, counted = family.inner_mean(eta), np.maximum(trials, 1)
    relative = _typical_noise(training) / _noise(training, mean, counted)
    weights = training.weights[rows] * np.clip(relative, _LEAST_WEIGHT, 1 / _LEAST_WEIGHT)
    residuals = family.working_response(y, eta, trials)
    # The link of a noisy response is biased. Beside a weak field, many rows make that many posterior sds.
    score = np.average((y / counted - mean) / family.slope(mean), weights=training.weights[rows] * relative)
    bias = np.average(residuals, weights=weights) - score
    return Working(fit, residuals - np.clip(bias, -1, 1), weights)


def _typical_noise(training: Training) -> np.ndarray:
    mean = training.family.inner_mean(training.offset).mean(keepdims=True)
    return _noise(training, mean, np.maximum(training.trials.mean(), 1))


def _noise(training: Training, mean: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """A row's variance on the link scale, at typical parameters and for the first of several sources."""
    sites = {site: one.typical for site, one in training.family.parameters.items()}
    return training.family.link_noise(mean, sites | {"key": np.zeros(1, int)}, trials) * np.ones(len(mean))
