"""Held-out predictions and scores, and the ranking of models by them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.regression.building import fitting
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.building.preparation import warnings_from
from sivi_numpyro.regression.checking.folds import Fold, Folding, units
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.options import Spec
from sivi_numpyro.regression.predicting import prediction
from sivi_numpyro.regression.predicting.new_rows import NewRows
from sivi_numpyro.regression.predicting.outcome import Outcome
from sivi_numpyro.validation import blaming, require_level


def cross_validate(
    spec: Spec, frame: pd.DataFrame, folding: Folding, level: float, options: dict[str, Any]
) -> pd.DataFrame:
    """See `SpatialGLMM.cross_validate`; `options` go to each fit."""
    require_level(level)
    seen = Observations.of(spec, frame)
    return _held_out(spec, frame, seen, folding(spec, frame, seen)[0], level, options)


def compare(
    specs: Mapping[str, tuple[Spec, pd.DataFrame]], folding: Folding, level: float, options: dict[str, Any]
) -> pd.DataFrame:
    """See `sivi_numpyro.cross_validate`. Each model comes with its own reading of the one table."""
    require_level(level)
    seen = {}
    for name, (spec, frame) in specs.items():
        with blaming(name):
            seen[name] = Observations.of(spec, frame)
    common = reduce(np.intersect1d, [one.positions for one in seen.values()])
    seen = {name: one.take(np.isin(one.positions, common)) for name, one in seen.items()}
    _require_comparable({name: spec for name, (spec, _) in specs.items()}, seen)
    # The folds follow a model that has coordinates, since blocks need those.
    lead = max(specs, key=lambda name: bool(specs[name][0].coords))
    folds, block = folding(*specs[lead], seen[lead])
    is_scored = np.any([fold.is_held_out for fold in folds], axis=0)
    scored, block = seen[lead].take(is_scored), block[is_scored]
    scores, covered, weights = {}, {}, scored.weights / scored.weights.sum()
    for name, (spec, frame) in specs.items():
        with blaming(name), warnings_from(name):
            found = _held_out(spec, frame, seen[name], folds, level, options).iloc[scored.positions]
        scores[name] = found["log_score"].to_numpy()
        # A censored row counts by the chance that its value is in the interval, given that it is in its tail.
        tail = np.exp(-np.clip(scores[name], 0, 100))
        is_within = found["observed"].between(found["lower"], found["upper"])
        covered[name] = weights @ np.where(
            scored.side, np.clip(tail - (1 - level) / 2, 0, level) / tail, is_within
        )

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


def _require_comparable(specs: Mapping[str, Spec], seen: Mapping[str, Observations]) -> None:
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
            "one takes a row for censored where the other does not": one.side != other.side,
            "one gives a probability where the other gives a density": (
                _has_mass(specs[first], one) != _has_mass(specs[name], other)
            ),
            f"one reads {one.name} as other numbers than the other does": not is_same,
            "one scores the visits to a site together where the other scores them apart": (
                units(specs[first], one) != units(specs[name], other)
            ),
            "one gives the rows other weights than the other does": one.weights != other.weights,
        }
        for reason, differs in differences.items():
            if np.any(differs):
                raise ValueError(f"of {first} and {name}, {reason}, so their scores cannot be compared")


def _has_mass(spec: Spec, seen: Observations) -> np.ndarray:
    """Which rows (n,) are scored by a probability, and not by a density."""
    found = np.zeros(len(seen.y), bool)
    for _, family, own in spec.likelihood.by_source(seen.key):
        found[own] = family.values.has_mass(seen.y[own])
    return found | (seen.side != 0)


def _held_out(
    spec: Spec,
    frame: pd.DataFrame,
    seen: Observations,
    folds: list[Fold],
    level: float,
    options: dict[str, Any],
) -> pd.DataFrame:
    parts = []
    for fold, is_fitted, is_held_out in folds:
        held_out = seen.take(is_held_out)
        # Levels and knots come from the held-out rows too, so that none of those falls outside them.
        with blaming(f"without fold {fold}"), warnings_from(f"Without fold {fold}"):
            fitted = fitting.fit(spec, seen.take(is_fitted), seen.table[is_fitted | is_held_out], **options)
        # New levels and distant sites are the point of holding rows out, so they get no warning.
        new = NewRows(Outcome(spec, fitted.predictors, "observation"), held_out.table, seed=options["seed"])
        part = prediction.summarise(new, level, None)
        median = part.pop("median")
        part.insert(0, "observed", held_out.y)
        part.insert(0, "fold", fold)
        part["log_score"] = prediction.log_scores(spec, fitted.predictors, held_out)
        parts.append(part.assign(median=median).set_axis(held_out.positions))
    return pd.concat(parts).reindex(range(len(frame))).set_axis(frame.index)


def log_scores(fitted: FittedGLMM, table: pd.DataFrame, y: np.ndarray) -> np.ndarray:
    """The negative log predictive density of `y`, shape (n,), at the complete rows of `table`."""
    seen = Observations.of(fitted.spec, table, fitted.readings)
    return prediction.log_scores(fitted.spec, fitted.predictors, replace(seen, y=y))
