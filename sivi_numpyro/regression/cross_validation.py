"""Held-out predictions and scores, over random or spatially blocked folds."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.coordinates import Coordinates
from sivi_numpyro.regression import fitting, prediction, rows
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.new_rows import NewRows
from sivi_numpyro.regression.observations import Observations
from sivi_numpyro.regression.options import Options
from sivi_numpyro.regression.outcome import Outcome
from sivi_numpyro.regression.preparation import warnings_from
from sivi_numpyro.spatial.sites import Sites
from sivi_numpyro.validation import FitWarning, blaming, require_count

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
    # The folds follow a model that has coordinates, since blocks need those.
    lead = max(specs, key=lambda name: bool(specs[name][0].coords))
    fold_of_row, block = _folds(*specs[lead], seen[lead], folds, blocked, options["seed"])
    scores, covered, weights = {}, {}, seen[lead].weights / seen[lead].weights.sum()
    for name, (spec, frame) in specs.items():
        with blaming(name), warnings_from(name):
            found = _held_out(spec, frame, seen[name], fold_of_row, level, options).iloc[common]
        scores[name] = found["log_score"].to_numpy()
        covered[name] = weights @ found["observed"].between(found["lower"], found["upper"]).to_numpy()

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
    first, *others = specs
    if not len(seen[first].y):
        raise ValueError("no row is complete for all the models")
    for name in others:
        one, other = seen[first], seen[name]
        is_same = np.allclose(one.y, other.y, 1e-9, 0)
        if not is_same and one.name != other.name:
            raise ValueError(
                f"{first} is for {one.name} and {name} for {other.name}, so their scores cannot "
                "be compared; give both the same response, with a family such as lognormal in place of a log"
            )
        differences = {
            "one gives a probability where the other gives a density": (
                _has_mass(specs[first], one) != _has_mass(specs[name], other)
            ),
            f"one reads {one.name} as other numbers than the other does": not is_same,
            "one scores the visits to a site together where the other scores them apart": (
                _units(specs[first], one) != _units(specs[name], other)
            ),
            "one gives the rows other weights than the other does": one.weights != other.weights,
        }
        for reason, differs in differences.items():
            if np.any(differs):
                raise ValueError(f"of {first} and {name}, {reason}, so their scores cannot be compared")


def _has_mass(spec: Options, seen: Observations) -> np.ndarray:
    """Which rows (n,) are scored by a probability, and not by a density."""
    found = np.zeros(len(seen.y), bool)
    for _, family, own in spec.likelihood.by_source(seen.key):
        found[own] = family.values.has_mass(seen.y[own])
    return found


def _units(spec: Options, seen: Observations) -> np.ndarray:
    """A number for each row, shape (n,), that it shares with the rows on which it depends."""
    return pd.factorize(seen.key)[0] if spec.likelihood.couples_rows else np.arange(len(seen.y))


def _folds(
    spec: Options, frame: pd.DataFrame, seen: Observations, folds: int | str, blocked: bool, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's fold, and the block of rows that it was held out with; both of shape (n,)."""
    # Rows that depend on each other are held out together.
    _, first, unit = np.unique(_units(spec, seen), return_index=True, return_inverse=True)
    if isinstance(folds, str):
        fold_of_row = _given_folds(frame.iloc[seen.positions], folds, blocked)
        if (split := fold_of_row != fold_of_row[first][unit]).any():
            where = columns.first_row(seen.table.index, split)
            raise ValueError(f"folds: {folds!r} changes between the visits to one {spec.site}, in {where}")
        return fold_of_row, unit
    if blocked and spec.coords is None:
        raise ValueError("blocked=True needs coords; give folds as a column instead")
    if rows.are_tallies(seen.weights) and not blocked and not spec.likelihood.couples_rows:
        message = (
            "A row is held out with its whole weight. If the rows are tallies of each response, that biases "
            "the scores; give a row for each observation, or folds that keep a cell's rows together."
        )
        warnings.warn(message, FitWarning, stacklevel=4)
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
        part["log_score"] = prediction.log_scores(spec, fitted.predictors, held_out)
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
    seen = Observations.of(fitted.spec, table, fitted.readings)
    return prediction.log_scores(fitted.spec, fitted.predictors, replace(seen, y=y))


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
