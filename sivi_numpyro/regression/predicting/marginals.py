"""The mean prediction over a table's rows, with one column set to each of some values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.formula import columns
from sivi_numpyro.regression.predicting import totals
from sivi_numpyro.regression.predicting.new_rows import NewRows

# Enough for a smooth curve; five years of months; and more than any plot can show.
_POINTS, _MOST_TIMES, _MOST_VALUES = 25, 60, 1000
# Every row is predicted at every value, so these bound the memory and the time.
_ROWS_AT_ONCE, _MOST_PREDICTIONS = 200_000, 10**8


def draws(
    rows_of: Callable[[pd.DataFrame], NewRows], frame: pd.DataFrame, column: str, at: Any, kind: str
) -> pd.DataFrame:
    """Draws (S, values). `kind` is that of the column, as in `FittedGLMM.kind_of`."""
    own = columns.select(frame, [("formula", [column])])[column] if at is None or column in frame else None
    values = _given(at, own) if own is None or at is not None else _default_values(own.dropna(), kind)
    if not 0 < len(values) <= _MOST_VALUES:
        raise ValueError(f"at must have from 1 to {_MOST_VALUES} values of {column}, and has {len(values)}")
    others, shares = _rows_to_average(rows_of(frame.assign(**{column: values[0]})), frame)
    if len(others) * len(values) > _MOST_PREDICTIONS:
        raise ValueError(
            f"{len(values)} values of {column} in {len(others):,} rows are over {_MOST_PREDICTIONS:,} "
            "predictions; give fewer values in at, or a sample of the rows"
        )
    step, means = max(_ROWS_AT_ONCE // len(others), 1), []
    for some in (values[start : start + step] for start in range(0, len(values), step)):
        which, row = np.divmod(np.arange(len(some) * len(others)), len(others))
        table = others.iloc[row].assign(**{column: some[which].array})
        sums, by_row = totals.Totals(rows_of(table), table, shares[row], which, some).sums()
        if (lacking := np.isnan(by_row[:, 0])).any():
            raise ValueError(f"some rows have no prediction where {column} is {some[which[lacking][0]]}")
        means.append(sums[0])
    return pd.DataFrame(np.concatenate(means).T, columns=values.rename(column))


def _rows_to_average(new: NewRows, frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The m complete rows of `new` that count, and their shares (m,)."""
    counts = np.nan_to_num(totals.counts_of(new, frame)) * new.table.notna().all(axis=1).to_numpy()
    if not counts.any():
        raise ValueError("the table has no complete rows")
    kept, counts = totals.counted(new, counts)
    table = new.table.iloc[kept]
    if new.outcome.scale != "observation":
        # Rows that are the same have the same expected value, and are predicted once.
        same = table.groupby(list(table), observed=True).ngroup().to_numpy()
        table, counts = table.iloc[np.unique(same, return_index=True)[1]], np.bincount(same, counts)
    return table, counts / counts.sum()


def _given(at: Any, own: pd.Series | None) -> pd.Index:
    values = pd.Index(list(at) if np.ndim(at) or isinstance(at, range) else [at])
    if values.isna().any():
        raise ValueError("at has a missing value")
    return pd.DatetimeIndex(values) if own is not None and own.dtype.kind == "M" else values


def _default_values(own: pd.Series, kind: str) -> pd.Index:
    distinct = pd.Index(own.drop_duplicates().sort_values())
    if len(distinct) <= _POINTS or kind == "factor":
        return distinct
    if own.dtype.kind == "M" and kind != "time":
        return pd.date_range(distinct[0], distinct[-1], _POINTS)
    if kind == "time" or not pd.api.types.is_numeric_dtype(own):
        # Between its times a process has no data, and would show its prior.
        return distinct[np.unique(np.linspace(0, len(distinct) - 1, _MOST_TIMES).round().astype(int))]
    # Half follow the quantiles, since a curve in the log of a skewed column bends where the data are dense.
    numbers, ends = distinct.to_numpy(float), np.linspace(0, 1, _POINTS // 2 + 1)
    middles = np.quantile(numbers, (ends[1:] + ends[:-1]) / 2)
    points = np.unique(np.r_[np.interp(ends, (0, 1), numbers[[0, -1]]), middles])
    is_whole = (numbers == np.round(numbers)).all()
    return pd.Index(np.unique(np.round(points)) if is_whole else points)
