"""Held-out predictions and scores, over random or spatially blocked folds."""

import warnings
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sivi_numpyro.families.values import NONNEGATIVE
from sivi_numpyro.formula import columns
from sivi_numpyro.formula.coordinates import Coordinates
from sivi_numpyro.regression import fitting, prediction
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.new_rows import NewRows
from sivi_numpyro.regression.observations import Observations
from sivi_numpyro.regression.options import Options
from sivi_numpyro.regression.outcome import Outcome
from sivi_numpyro.regression.preparation import warnings_from
from sivi_numpyro.spatial.sites import Sites
from sivi_numpyro.validation import blaming, require_count

_BLOCKS_PER_FOLD = 4


def cross_validate(
    spec: Options,
    frame: pd.DataFrame,
    folds: int | str,
    blocked: bool,
    level: float,
    options: dict[str, Any],
) -> pd.DataFrame:
    """See `SpatialGLMM.cross_validate`; `options` go to each fit."""
    _check(level, options)
    seen = Observations.of(spec, frame)
    return _held_out(
        spec, frame, seen, _folds(spec, frame, seen, folds, blocked, options["seed"])[0], level, options
    )


def compare(
    specs: Mapping[str, tuple[Options, pd.DataFrame]],
    folds: int | str,
    blocked: bool,
    level: float,
    options: dict[str, Any],
) -> pd.DataFrame:
    """See `sivi_numpyro.cross_validate`. Each model comes with its own reading of the one table."""
    _check(level, options)
    seen = {}
    for name, (spec, frame) in specs.items():
        with blaming(name):
            seen[name] = Observations.of(spec, frame)
    common = reduce(np.intersect1d, [one.positions for one in seen.values()])
    seen = {name: one.take(np.isin(one.positions, common)) for name, one in seen.items()}
    _require_comparable({name: spec for name, (spec, _) in specs.items()}, seen)
    # The folds follow the model that asks most of them.
    lead = max(specs, key=lambda name: (specs[name][0].likelihood.couples_rows, bool(specs[name][0].coords)))
    fold_of_row, block = _folds(*specs[lead], seen[lead], folds, blocked, options["seed"])
    scores, covered, weights = {}, {}, seen[lead].weights / seen[lead].weights.sum()
    for name, (spec, frame) in specs.items():
        with blaming(name), warnings_from(name):
            rows = _held_out(spec, frame, seen[name], fold_of_row, level, options).iloc[common]
        scores[name] = rows["log_score"].to_numpy()
        covered[name] = weights @ rows["observed"].between(rows["lower"], rows["upper"]).to_numpy()

    def mean_and_error(values: np.ndarray) -> tuple[Any, Any]:
        sums = np.bincount(np.unique(block, return_inverse=True)[1], weights * (values - weights @ values))
        return weights @ values, np.sqrt(sums @ sums * len(sums) / (len(sums) - 1))

    best = min(scores, key=lambda name: weights @ scores[name])
    table = {
        name: (*mean_and_error(own), *mean_and_error(own - scores[best]), covered[name], len(own))
        for name, own in scores.items()
    }
    names = ["log_score", "se", "difference", "difference_se", "coverage", "rows"]
    return pd.DataFrame.from_dict(table, "index", columns=names).rename_axis("model").sort_values("log_score")


def _check(level: float, options: dict[str, Any]) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    require_count("seed", options["seed"], least=0)


def _require_comparable(specs: Mapping[str, Options], seen: Mapping[str, Observations]) -> None:
    def masses(name: str) -> np.ndarray:
        """Which rows are scored by a probability, and not by a density."""
        values, y = specs[name].likelihood.values, seen[name].y
        return (y == 0) & (values is NONNEGATIVE) | values.constraint.is_discrete

    first, *others = specs
    if not len(seen[first].y):
        raise ValueError("no row is complete for all the models")
    for name in others:
        if not np.allclose(seen[name].y, seen[first].y, 1e-9, 0):
            raise ValueError(
                f"{first} is for {seen[first].name} and {name} for {seen[name].name}, so their scores cannot "
                "be compared; give both the same response, with a family such as lognormal in place of a log"
            )
        if (masses(name) != masses(first)).any():
            raise ValueError(
                f"of {first} and {name}, one gives a probability where the other gives a density, so their "
                "scores cannot be compared"
            )


def _folds(
    spec: Options, frame: pd.DataFrame, seen: Observations, folds: int | str, blocked: bool, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's fold, and the block of rows that it was held out with; both of shape (n,)."""
    # Rows that depend on each other are held out together.
    together: Any = seen.key if spec.likelihood.couples_rows else np.arange(len(seen.y))
    _, first, unit = np.unique(together, return_index=True, return_inverse=True)
    if isinstance(folds, str):
        fold_of_row = _given_folds(frame.iloc[seen.positions], folds, blocked)
        if (split := fold_of_row != fold_of_row[first][unit]).any():
            where = columns.first_row(seen.table.index, split)
            raise ValueError(f"folds: {folds!r} changes between the visits to one {spec.site}, in {where}")
        return fold_of_row, unit
    if blocked and spec.coords is None:
        raise ValueError("blocked=True needs coords; give folds as a column instead")
    points = (
        Coordinates.learn(spec.coords, spec.coord_kind, seen.table)(seen.table) if spec.coords else seen.y
    )
    fold_of_unit, block = assign_folds(points[first], folds, blocked, seed)
    return fold_of_unit[unit], block[unit]


def _held_out(
    spec: Options,
    frame: pd.DataFrame,
    seen: Observations,
    fold_of_row: np.ndarray,
    level: float,
    options: dict[str, Any],
) -> pd.DataFrame:
    parts = []
    for fold in pd.unique(fold_of_row):
        held_out = seen.take(fold_of_row == fold)
        fitted = _fit_fold(spec, seen.take(fold_of_row != fold), seen.table, fold, options)
        # New levels and distant sites are the point of holding rows out, so they get no warning.
        new = NewRows(Outcome(spec, fitted.predictors, "observation"), held_out.table, seed=options["seed"])
        part = prediction.summarise(new, level, None)
        median = part.pop("median")
        part.insert(0, "observed", held_out.y)
        part.insert(0, "fold", fold)
        part["log_score"] = log_scores(fitted, held_out.table, held_out.y)
        parts.append(part.assign(median=median).set_axis(held_out.positions))
    return pd.concat(parts).reindex(range(len(frame))).set_axis(frame.index)


def assign_folds(points: np.ndarray, folds: int, blocked: bool, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The fold and block of each of `points` (n, d). Blocks are k-means clusters of sites, four to a fold."""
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
    return fold_of_block[block_of_row], block_of_row


def log_scores(fitted: FittedGLMM, table: pd.DataFrame, y: np.ndarray) -> np.ndarray:
    """The negative log predictive density of `y`, shape (n,), at the complete rows of `table`."""
    return prediction.log_scores(fitted.spec, fitted.predictors, table, y)


def _given_folds(frame: pd.DataFrame, name: str, blocked: bool) -> np.ndarray:
    if blocked:
        raise ValueError("blocked=True makes its own folds, so folds must be their number and not a column")
    columns.select(frame, [("folds", [name])])
    if (missing := frame[name].isna().to_numpy()).any():
        raise ValueError(f"folds: {name!r} is missing in {columns.first_row(frame.index, missing)}")
    if frame[name].nunique() < 2:
        raise ValueError(f"folds: {name!r} must have at least two different values")
    return frame[name].to_numpy()


def _fit_fold(
    spec: Options, seen: Observations, reference: pd.DataFrame, fold: Any, options: dict[str, Any]
) -> FittedGLMM:
    """Fit, and say which fold any warning or error comes from.

    Levels and knots come from all rows, so that no held-out row falls outside them.
    """
    with blaming(f"without fold {fold}"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = fitting.fit(spec, seen, reference, **options)
    for warning in caught:
        warnings.warn(f"Without fold {fold}: {warning.message}", warning.category, stacklevel=5)
    return fitted
