"""Reading single columns of a user's table as numbers or labels, with errors that name the row."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sivi_numpyro.regression.formula_check import no_such_column


def as_pandas(frame: Any) -> pd.DataFrame:
    """Accept a pandas frame, or anything with `to_pandas`, such as a polars frame or an Arrow table."""
    if not isinstance(frame, pd.DataFrame) and hasattr(frame, "to_pandas"):
        frame = frame.to_pandas()
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"frame must be a pandas or polars data frame, not {type(frame).__name__}")
    return frame


def require(frame: pd.DataFrame, names: Iterable[str], role: str) -> None:
    """Raise unless each of `names`, which the option `role` asks for, heads exactly one column."""
    headers = [str(header) for header in frame.columns]
    for name in names:
        if name not in frame.columns:
            raise ValueError(f"{role}: {no_such_column(name, headers)}")
        if headers.count(name) > 1:
            raise ValueError(f"{role}: {headers.count(name)} columns are called {name!r}")


def first_row(index: pd.Index, flagged: np.ndarray) -> str:
    """Name the first flagged row by its label, and count the others."""
    others = int(flagged.sum()) - 1
    return f"row {index[int(flagged.argmax())]}" + (f" (and {others} more)" if others else "")


def is_factor(column: pd.Series) -> bool:
    """Whether a covariate holds categories. Text that is mostly numbers is refused as a likely slip."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if types.infer_dtype(column) not in ("string", "mixed", "mixed-integer"):
        return False
    text = column.dropna().astype(str).str.strip()
    numeric = text.str.fullmatch(r"[-+<>]?\s*[\d.,]*\d([eE][-+]?\d+)?").to_numpy(bool)
    if numeric.sum() <= len(text) / 2:
        return True
    unreadable = pd.to_numeric(text, errors="coerce").isna().to_numpy()
    if unreadable.any():
        raise ValueError(
            f"column {column.name!r} is mostly numbers but holds {text[unreadable].iloc[0]!r} in "
            f"{first_row(text.index, unreadable)}; correct it, or write C({column.name}) for a factor"
        )
    return False


def numbers(column: pd.Series) -> np.ndarray:
    """The column as float64, shape (n,), with NaN where it is missing."""
    present = column.notna().to_numpy()
    if not present.any():
        return np.full(len(column), np.nan)
    if column.dtype.kind in "mM" or types.infer_dtype(column) in ("date", "datetime", "time", "period"):
        raise ValueError(f"column {column.name!r} holds dates or times; convert it to a number, such as days")
    source = column if types.is_numeric_dtype(column) else column.astype(object)
    values = pd.to_numeric(source, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    bad = present & ~np.isfinite(values)
    if bad.any():
        raise ValueError(
            f"column {column.name!r} must hold finite numbers, but has {str(column[bad].iloc[0])!r} in "
            f"{first_row(column.index, bad)}"
        )
    return values


def label(value: Any) -> str:
    """The name of a category. 2003, 2003.0 and "2003" agree, since one missing value makes a column float."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def labels(column: pd.Series) -> np.ndarray:
    """The column as an object array of category names, shape (n,), with None where it is missing."""
    codes, values = pd.factorize(column)
    return np.array([*map(label, values), None], dtype=object)[codes]


def levels_of(column: pd.Series) -> list[str]:
    """The categories that occur, sorted, or in their own order if the column is categorical."""
    return list(dict.fromkeys(map(label, pd.factorize(column, sort=True)[1])))
