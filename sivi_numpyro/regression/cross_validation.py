"""Held-out predictions and scores, over random or spatially blocked folds."""

import warnings
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.link_noise import NoisyResponse
from sivi_numpyro.regression import columns, fitting, inputs
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.observations import checked_response, usable_rows
from sivi_numpyro.regression.prediction import NewRows
from sivi_numpyro.regression.sites import Sites
from sivi_numpyro.validation import require_count

if TYPE_CHECKING:
    from sivi_numpyro.regression.spec import SpatialGLMM

_BLOCKS_PER_FOLD = 4
_SCORE_ROWS = 64
_SCORE_DRAWS = 500


def cross_validate(
    spec: "SpatialGLMM",
    frame: pd.DataFrame,
    folds: int | str,
    blocked: bool,
    level: float,
    options: dict[str, Any],
) -> pd.DataFrame:
    """See `SpatialGLMM.cross_validate`; `options` go to each fit."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    require_count("seed", options["seed"], least=0)
    table, usable = usable_rows(spec, frame)
    # Levels and knots come from all rows, so that no held-out row falls outside them. No response is seen.
    encoding = inputs.Encoding.learn(spec, table)
    rows = encoding.training_rows(table)
    y = checked_response(spec, table, rows.trials)
    if isinstance(folds, str):
        fold_of_row = _given_folds(frame[usable], folds, blocked)
    else:
        fold_of_row = assign_folds(rows.points, folds, blocked, options["seed"])

    parts = []
    for fold in pd.unique(fold_of_row):
        held_out = fold_of_row == fold
        fitted = _fit_fold(spec, table[~held_out], encoding, fold, options)
        part = fitted.predict(table[held_out], scale="observation", level=level, seed=options["seed"])
        part.insert(0, "observed", y[held_out])
        part.insert(0, "fold", fold)
        part["log_score"] = log_scores(fitted, table[held_out], y[held_out])
        parts.append(part.set_axis(np.flatnonzero(usable)[held_out]))
    return pd.concat(parts).reindex(range(len(frame))).set_axis(frame.index)


def assign_folds(points: np.ndarray, folds: int, blocked: bool, seed: int) -> np.ndarray:
    """The fold of each of `points`, shape (n, d). Blocks are k-means clusters of sites, four to a fold."""
    require_count("folds", folds, least=2)
    block_of_row = np.arange(len(points))
    if blocked:
        sites = Sites.of(points)
        nearest = KDTree(sites.landmarks(_BLOCKS_PER_FOLD * folds)[0]).query(sites.points)[1]
        block_of_row = np.unique(nearest, return_inverse=True)[1][sites.of_row]
    sizes = np.bincount(block_of_row)
    if folds > len(sizes):
        raise ValueError(
            f"folds is {folds}, but there are only {len(sizes)} {'sites' if blocked else 'rows'}"
        )
    fold_of_block, filled = np.empty(len(sizes), int), np.zeros(folds)
    for block in np.random.default_rng(seed).permutation(len(sizes)):
        fold_of_block[block] = filled.argmin()
        filled[fold_of_block[block]] += sizes[block]
    return fold_of_block[block_of_row]


def log_scores(fitted: FittedGLMM, table: pd.DataFrame, y: np.ndarray) -> np.ndarray:
    """The negative log predictive density of `y`, shape (n,), at the complete rows of `table`."""
    predictor = fitted.predictor
    new = NewRows(predictor, table, "observation", field=True, groups=True)
    thinned = slice(None, None, max(1, predictor.num_draws // _SCORE_DRAWS))
    sites = {site: values[thinned] for site, values in predictor.sites.items()}
    scores = np.empty(len(y))
    for start in range(0, len(y), _SCORE_ROWS):
        # The last chunk repeats its last row, so that one shape is compiled.
        at = np.minimum(start + np.arange(_SCORE_ROWS), len(y) - 1)
        eta, variances = new.parts(at)
        spread = np.sqrt(sum(variances[1:], start=variances[0]))
        eta, observed = eta[:, thinned], y[at, None]
        if predictor.family.link == "identity":
            # Subtracting in float64 keeps the digits of a response far from zero.
            eta, observed = eta - observed, np.zeros_like(observed)
        trials = new.rows.trials[at, None]
        scores[at] = _log_scores(predictor.family, observed, eta, spread[:, thinned], sites, trials)
    return scores


@partial(jax.jit, static_argnums=0)
def _log_scores(
    family: Family, y: Any, eta: Any, spread: Any, sites: dict[str, Any], trials: Any
) -> jax.Array:
    log_densities = NoisyResponse(family, eta, spread, sites, trials).log_prob(y)
    return np.log(eta.shape[1]) - jax.nn.logsumexp(log_densities, axis=1)


def _given_folds(frame: pd.DataFrame, name: str, blocked: bool) -> np.ndarray:
    if blocked:
        raise ValueError("blocked=True makes its own folds, so folds must be their number and not a column")
    columns.require(frame, [name], "folds")
    if (missing := frame[name].isna().to_numpy()).any():
        raise ValueError(f"folds: {name!r} is missing in {columns.first_row(frame.index, missing)}")
    if frame[name].nunique() < 2:
        raise ValueError(f"folds: {name!r} must have at least two different values")
    return frame[name].to_numpy()


def _fit_fold(
    spec: "SpatialGLMM", table: pd.DataFrame, encoding: inputs.Encoding, fold: Any, options: dict[str, Any]
) -> FittedGLMM:
    """Fit, and say which fold any warning or error comes from."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fitted = fitting.fit(fitting.prepare(spec, table, encoding), **options)
    except ValueError as error:
        raise ValueError(f"without fold {fold}: {error}") from None
    for warning in caught:
        warnings.warn(f"Without fold {fold}: {warning.message}", warning.category, stacklevel=4)
    return fitted
