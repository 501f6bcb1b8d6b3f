"""The mean prediction over a table's rows, with one column set to each of some values."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.formula import columns
from sivi_numpyro.regression import prediction
from sivi_numpyro.regression.new_rows import NewRows

_POINTS, _MOST_VALUES = 25, 1000
_ROWS_AT_ONCE = 200_000


def draws(
    rows_of: Callable[[pd.DataFrame], NewRows],
    frame: pd.DataFrame,
    needed: Sequence[str],
    column: str,
    at: Any,
    is_factor: bool,
) -> pd.DataFrame:
    """Draws (S, values). `rows_of` reads the columns `needed` of a table."""
    if column not in needed:
        raise ValueError(
            f"column must be one that the model reads, not {column!r}: {columns.listed(needed, 40)}"
        )
    is_read = at is None or column in frame
    table = columns.select(frame, [("formula", [name for name in needed if name != column or is_read])])
    values = (
        _default_values(table[column].dropna(), is_factor) if at is None else _given(at, table.get(column))
    )
    if not 0 < len(values) <= _MOST_VALUES:
        raise ValueError(f"at must have from 1 to {_MOST_VALUES} values of {column}, and has {len(values)}")
    others = table.drop(columns=column, errors="ignore").dropna()
    if len(others) == 0:
        raise ValueError("the table has no complete rows")
    # Rows that are the same but for the column are predicted once.
    groups = (
        others.groupby(list(others), observed=True).ngroup() if others.shape[1] else np.zeros(len(others))
    )
    _, first, counts = np.unique(groups, return_index=True, return_counts=True)
    others, shares, means = others.iloc[first], counts / counts.sum(), []
    step = max(_ROWS_AT_ONCE // len(others), 1)
    for some in (values[start : start + step] for start in range(0, len(values), step)):
        which, row = np.divmod(np.arange(len(some) * len(others)), len(others))
        new = rows_of(others.iloc[row].assign(**{column: some[which].array}))
        sums, covered = np.zeros((len(some), new.num_draws)), np.zeros(len(some))
        for positions, found in prediction.joint_draws(new):
            for k in np.unique(which[positions]):
                weights = shares[row[positions]] * (which[positions] == k)
                sums[k], covered[k] = sums[k] + weights @ found, covered[k] + weights.sum()
        new.warn(stacklevel=3)
        if (lacking := covered < 1 - 1e-9).any():
            raise ValueError(f"some rows have no prediction where {column} is {some[lacking][0]}")
        means.append(sums)
    return pd.DataFrame(np.concatenate(means).T, columns=values.rename(column))


def _given(at: Any, own: pd.Series | None) -> pd.Index:
    values = pd.Index(list(at) if np.ndim(at) or isinstance(at, range) else [at])
    if values.isna().any():
        raise ValueError("at has a missing value")
    return pd.DatetimeIndex(values) if own is not None and own.dtype.kind == "M" else values


def _default_values(own: pd.Series, is_factor: bool) -> pd.Index:
    distinct = pd.Index(own.drop_duplicates().sort_values())
    if len(distinct) > _POINTS and own.dtype.kind == "M":
        return pd.date_range(distinct[0], distinct[-1], _POINTS)
    if len(distinct) <= _POINTS or is_factor or not pd.api.types.is_numeric_dtype(own):
        return distinct
    # Half follow the quantiles, since a curve in the log of a skewed column bends where the data are dense.
    numbers, ends = distinct.to_numpy(float), np.linspace(0, 1, _POINTS // 2 + 1)
    middles = np.quantile(numbers, (ends[1:] + ends[:-1]) / 2)
    points = np.unique(np.r_[np.interp(ends, (0, 1), numbers[[0, -1]]), middles])
    return pd.Index(points)
