"""Sums of predictions over groups of rows, from joint draws and a few rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from sivi_numpyro.diagnostics.draws import summarise
from sivi_numpyro.formula import columns, syntax
from sivi_numpyro.gis.axes import in_one_piece
from sivi_numpyro.regression import rows
from sivi_numpyro.regression.predicting import fragile_means, prediction
from sivi_numpyro.regression.predicting.new_rows import NewRows
from sivi_numpyro.regression.predicting.prediction import MAX_DRAW_CELLS
from sivi_numpyro.validation import warn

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
        counts = counts_of(new, frame, table[names])
        gaps = {name: one.to_numpy() & (counts != 0) for name, one in new.table.isna().items()}
        gaps |= {name: one.to_numpy() for name, one in table.isna().items()}
        for name, missing in (*gaps.items(), (new.outcome.spec.weights, np.isnan(counts))):
            if missing.any():
                where = columns.first_row(frame.index, missing)
                raise ValueError(
                    f"{name} is missing in {where}, so the total would be too small; fill or drop it"
                )
        weights = (
            columns.numbers(table[weight]) if isinstance(weight, str) else np.full(len(frame), float(weight))
        )
        if weight == new.outcome.spec.weights and (weights == counts).all():
            weights = np.ones(len(frame))
        if new.outcome.is_of_sites and counts_of(new, frame, table).sum() > counts.sum():
            raise ValueError(f"weight: {weight} changes between the visits to a site, which counts once")
        owner, index = np.zeros(len(frame), int), pd.Index(["total"])
        if names:
            groups = table.reset_index(drop=True).groupby(names, observed=True)
            owner, index = groups.ngroup().to_numpy(), groups.size().index
        if len(index) * new.num_draws > MAX_DRAW_CELLS:
            raise ValueError(
                f"by: {len(index)} totals are more than the limit of {MAX_DRAW_CELLS // new.num_draws}"
            )
        kept, counts = counted(new, counts)
        return cls(new.take(kept), frame.iloc[kept], weights[kept] * counts, owner[kept], index)

    def sums(self, *summands: Summand) -> tuple[np.ndarray, np.ndarray]:
        """Draws (1 + summands, totals, S) of the weighted sums, and each row's mean and largest draw (n, 2).

        The latter are NaN where a row has no prediction.
        """
        sums = np.zeros((1 + len(summands), len(self.index), self.new.num_draws))
        by_row = np.full((len(self.owner), 2), np.nan)
        for positions, values in prediction.joint_draws(self.new):
            owners, which = np.unique(self.owner[positions], return_inverse=True)
            adding = csr_array((self.weights[positions], (which, np.arange(len(which)))))
            sums[0, owners] += adding @ values
            for k, summand in enumerate(summands, start=1):
                sums[k, owners] += adding @ summand(positions, values)
            by_row[positions] = np.column_stack([values.mean(axis=1), values.max(axis=1)])
        self.new.warn()
        self._warn_of_mixed_units()
        return sums, by_row

    def draws(self, *summands: Summand) -> list[pd.DataFrame]:
        """Draws (S, totals) of the weighted sum of the predictions, and then of each of `summands`."""
        sums, by_row = self.sums(*summands)
        if (lacking := np.isnan(by_row[:, 0])).any():
            raise ValueError(
                f"{columns.first_row(self.frame.index, lacking)} has no prediction to add to the total"
            )
        frames = [pd.DataFrame(total.T, columns=self.index).rename_axis("draw") for total in sums]
        # A ratio of sums is not made by its few largest draws.
        if self.new.outcome.is_unbounded and not summands:
            sizes = pd.DataFrame(by_row, self.frame.index, ["mean", "most"])
            fragile_means.warn_of_totals(frames[0], self.owner, self.weights, sizes)
        return frames

    def weighted_mean(self, column: str, is_longitude: bool) -> pd.DataFrame:
        """Draws (S, totals) of the mean of a column, weighted by each row's share of the total."""
        values = columns.select(self.frame, [("column", [column])])[column]
        if (missing := values.isna().to_numpy()).any():
            raise ValueError(f"{column} is missing in {columns.first_row(self.frame.index, missing)}")
        x = columns.numbers(values)
        if is_longitude:
            by_total = pd.Series(x).groupby(self.owner)
            x = by_total.transform(lambda own: in_one_piece(own.to_numpy())).to_numpy()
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

    def _warn_of_mixed_units(self) -> None:
        spec = self.new.outcome.spec
        if not (spec.source and self.new.outcome.key):
            return
        kinds = np.empty(len(self.owner), object)
        for _, family, own in spec.likelihood.by_source(rows.key(spec, self.new.table)):
            kinds[own] = "a count" if family.values.constraint.is_discrete else "an amount"
            if getattr(family, "is_probability", False):
                kinds[own] = "a probability"
        if (pd.Series(kinds).groupby(self.owner).nunique() > 1).any():
            found = " and ".join(sorted(set(kinds)))
            warn(f"The rows' sources give {found}, which are pooled; take each {spec.source} apart.")


def counts_of(new: NewRows, frame: pd.DataFrame, apart: pd.DataFrame | None = None) -> np.ndarray:
    """How often each row of `frame` counts, as it did in the fit: shape (n,), NaN if its weight is missing.

    For what belongs to a site, only the first visit counts, or the first for each row of values in `apart`.
    """
    spec = new.outcome.spec
    if not new.outcome.is_of_sites:
        # A grid has such a column for the formula's sake, as with an effort that is also the offset.
        is_covariate = spec.weights in new.table and not set(syntax.columns_in(spec.response)) <= set(frame)
        return np.ones(len(frame)) if is_covariate else rows.weights(spec, frame)
    if spec.site is None or spec.site not in frame:
        return np.ones(len(frame))
    site = columns.select(frame, [("site", [spec.site])])[spec.site]
    keys = {"site": columns.labels(site), "values": rows.fingerprints(new.table)}
    if apart is not None:
        keys |= {f"apart {name}": column.array for name, column in apart.items()}
    return 1.0 * (site.isna().to_numpy() | ~pd.DataFrame(keys).duplicated().to_numpy())


def counted(new: NewRows, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions (m,) of the rows to predict, and what multiplies each (m,), from their `counts` (n,).

    New observations are independent, so a row that counts twice is drawn twice.
    """
    if new.outcome.scale != "observation" or not rows.are_tallies(counts):
        return np.flatnonzero(counts), counts[counts > 0]
    if counts.sum() > max(rows.MOST_COPIES, len(counts)):
        raise ValueError(
            f"the weights ask for {counts.sum():,.0f} new observations, and the limit is "
            f"{rows.MOST_COPIES:,}; take the response scale"
        )
    return rows.copies(counts), np.ones(int(counts.sum()))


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
