"""Which rows are held out together: at random, in spatial blocks, by a column, or forward in time."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.coordinates import Coords
from sivi_numpyro.regression import rows
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.options import Spec
from sivi_numpyro.spatial.sites import Sites
from sivi_numpyro.validation import blaming, require_count, warn

# Several, so that folds can be balanced in size and each samples more than one region.
_BLOCKS_PER_FOLD = 4


class Fold(NamedTuple):
    """The rows (n,) that one fit is trained on, and those that it is scored on."""

    label: Any
    is_fitted: np.ndarray
    is_held_out: np.ndarray


@dataclass(frozen=True)
class Folding:
    """The arguments of `SpatialGLMM.cross_validate` that choose the folds."""

    folds: int | str
    blocked: bool
    forward: str | None
    seed: int

    def __call__(self, spec: Spec, frame: pd.DataFrame, seen: Observations) -> tuple[list[Fold], np.ndarray]:
        """The folds of the n rows `seen` of `frame`, and the block (n,) that each row is held out with."""
        require_count("seed", self.seed, least=0)
        _, first, unit = np.unique(units(spec, seen), return_index=True, return_inverse=True)
        option, name = ("folds", self.folds) if self.forward is None else ("forward", self.forward)
        if isinstance(name, str):
            if self.blocked:
                raise ValueError(f"blocked=True makes its own folds, so {option} cannot name a column")
            column = columns.select(frame, [(option, [name])])[name].iloc[seen.positions]
            if (missing := column.isna().to_numpy()).any():
                raise ValueError(
                    f"{option}: {name!r} is missing in {columns.first_row(column.index, missing)}"
                )
            if column.nunique() < 2:
                raise ValueError(f"{option}: {name!r} must have at least two different values")
            labels, block = column.to_numpy(), unit
            if (split := labels != labels[first][unit]).any():
                where = columns.first_row(column.index, split)
                raise ValueError(
                    f"{option}: {name!r} changes between the visits to one {spec.site}, in {where}"
                )
            if self.forward is not None:
                return _forward(column, require_count("folds", self.folds)), block
        elif self.forward is not None:
            raise ValueError(f"forward must be the name of a column, not {self.forward!r}")
        else:
            labels, block = (one[unit] for one in self._drawn(spec, seen, first, name))
        return [Fold(one, labels != one, labels == one) for one in pd.unique(labels)], block

    def _drawn(
        self, spec: Spec, seen: Observations, first: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """`assign_folds` for the rows `first`, which stand for all that depend on them."""
        if self.blocked and spec.coords is None:
            raise ValueError("blocked=True needs coords; give folds as a column instead")
        if rows.are_tallies(seen.weights) and not self.blocked and not spec.likelihood.couples_rows:
            warn(
                "A row is held out with its whole weight. If the rows are tallies of each response, that "
                "biases the scores; give a row for each observation, or keep a cell's rows in one fold."
            )
        points = Coords.learn(spec.coords, spec.coord_kind, seen.table)(seen.table) if spec.coords else seen.y
        return assign_folds(points[first], count, self.blocked, self.seed)


def units(spec: Spec, seen: Observations) -> np.ndarray:
    """A number for each row, shape (n,), that it shares with the rows on which it depends."""
    return pd.factorize(seen.key)[0] if spec.likelihood.couples_rows else np.arange(len(seen.y))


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


def _forward(column: pd.Series, count: int) -> list[Fold]:
    """Rolling-origin evaluation: each of the last `count` times is held out from a fit to those before it."""
    with blaming("forward"):
        is_ordered = getattr(column.dtype, "ordered", False)
        times = (
            column.cat.codes.to_numpy() if is_ordered else columns.numbers(column, columns.unit_of(column))
        )
    distinct, first = np.unique(times, return_index=True)
    if count >= len(distinct):
        raise ValueError(
            f"folds is {count}, but only {len(distinct) - 1} values of {column.name} have an earlier one"
        )
    return [Fold(column.iloc[k], times < times[k], times == times[k]) for k in first[-count:]]
