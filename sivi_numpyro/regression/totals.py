"""Sums of predictions over groups of rows, from joint draws and a few rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from sivi_numpyro.diagnostics.draws import summarise
from sivi_numpyro.formula import columns
from sivi_numpyro.gis.axes import in_one_piece
from sivi_numpyro.regression import fragile_means, prediction
from sivi_numpyro.regression.new_rows import NewRows
from sivi_numpyro.regression.prediction import MAX_DRAW_CELLS
from sivi_numpyro.terms.base import warn

# From the positions of some rows and their draws (rows, S), what is to be summed: (rows, S) or (rows, 1).
Summand = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Totals:
    """The rows of a table, each with a weight and the total that it belongs to.

    Attributes:
        frame: The user's table, with all its columns.
        weights, owner: Shape (n,).
        index: The labels of the totals.
    """

    new: NewRows
    frame: pd.DataFrame
    weights: np.ndarray
    owner: np.ndarray
    index: pd.Index

    @classmethod
    def of(cls, new: NewRows, frame: pd.DataFrame, weight: Any, by: Any) -> "Totals":
        names = [] if by is None else [by] if isinstance(by, str) else list(by)
        if not isinstance(weight, str) and not (isinstance(weight, Real) and np.isfinite(float(weight))):
            raise ValueError(f"weight must be a finite number or the name of a column, not {weight!r:.40}")
        if len(frame) == 0:
            raise ValueError("the table has no rows")
        table = columns.select(
            frame, [("by", names), ("weight", [weight] if isinstance(weight, str) else [])]
        )
        for name, missing in (*table.isna().items(), *new.table.isna().items()):
            if missing.any():
                where = columns.first_row(frame.index, missing.to_numpy())
                raise ValueError(
                    f"{name} is missing in {where}, so the total would be too small; fill or drop it"
                )
        weights = (
            columns.numbers(table[weight]) if isinstance(weight, str) else np.full(len(frame), float(weight))
        )
        owner, index = np.zeros(len(frame), int), pd.Index(["total"])
        if names:
            groups = table.reset_index(drop=True).groupby(names, observed=True)
            owner, index = groups.ngroup().to_numpy(), groups.size().index
        if len(index) * new.num_draws > MAX_DRAW_CELLS:
            raise ValueError(
                f"by: {len(index)} totals are more than the limit of {MAX_DRAW_CELLS // new.num_draws}"
            )
        return cls(new, frame, weights, owner, index)

    def draws(self, *summands: Summand) -> list[pd.DataFrame]:
        """Draws (S, totals) of the weighted sum of the predictions, and then of each of `summands`."""
        sums = np.zeros((1 + len(summands), len(self.index), self.new.num_draws))
        by_row = np.full((len(self.owner), 2), np.nan)
        for positions, values in prediction.joint_draws(self.new):
            owners, which = np.unique(self.owner[positions], return_inverse=True)
            adding = csr_array((self.weights[positions], (which, np.arange(len(which)))))
            for total, terms in zip(
                sums, [values, *(one(positions, values) for one in summands)], strict=True
            ):
                total[owners] += adding @ terms
            by_row[positions] = np.column_stack([values.mean(axis=1), values.max(axis=1)])
        self.new.warn(stacklevel=3)
        if (lacking := np.isnan(by_row[:, 0])).any():
            raise ValueError(
                f"{columns.first_row(self.frame.index, lacking)} has no prediction to add to the total"
            )
        frames = [pd.DataFrame(total.T, columns=self.index).rename_axis("draw") for total in sums]
        # A ratio of sums is not made by its few largest draws.
        if self.new.outcome.is_unbounded and not summands:
            rows = pd.DataFrame(by_row, self.frame.index, ["mean", "most"])
            for message in fragile_means.of_totals(frames[0], self.owner, self.weights, rows):
                warn(message, stacklevel=3)
        return frames

    def weighted_mean(self, column: str, is_longitude: bool) -> pd.DataFrame:
        """Draws (S, totals) of the mean of a column, weighted by each row's share of the total."""
        values = columns.select(self.frame, [("column", [column])])[column]
        if (missing := values.isna().to_numpy()).any():
            raise ValueError(f"{column} is missing in {columns.first_row(self.frame.index, missing)}")
        x = in_one_piece(columns.numbers(values), 360) if is_longitude else columns.numbers(values)
        origin = x.mean()
        total, moment = self.draws(lambda at, density: self._densities(at, density) * (x[at, None] - origin))
        return origin + moment / _positive(total)

    def area_occupied(self) -> pd.DataFrame:
        """Draws (S, totals) of the area that would hold the total at the density that a typical unit sees."""
        total, squares = self.draws(lambda at, density: np.square(self._densities(at, density), dtype=float))
        return total**2 / _positive(squares)

    def _densities(self, positions: np.ndarray, draws: np.ndarray) -> np.ndarray:
        if (negative := (draws.min(axis=1) < 0) | (self.weights[positions] < 0)).any():
            where = columns.first_row(self.frame.index[positions], negative)
            raise ValueError(f"the prediction or the weight can be negative in {where}, so it is no density")
        return draws


def _positive(sums: pd.DataFrame) -> pd.DataFrame:
    if (is_empty := (sums <= 0).any()).any():
        raise ValueError(
            f"the total for {sums.columns[is_empty][0]} can be zero, and then has no centre or area"
        )
    return sums


def summary(draws: pd.DataFrame, level: float) -> pd.DataFrame:
    """A row for each column of `draws`, with the `median` and the sd of the log after the usual four."""
    values = draws.to_numpy()
    logs = np.log(np.where(values > 0, values, np.nan))
    table = summarise(pd.DataFrame(values), level=level).set_axis(draws.columns)
    return table.assign(median=np.median(values, axis=0), log_sd=logs.std(axis=0))
