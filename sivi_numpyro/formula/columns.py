"""Reading single columns of a user's table as numbers or labels, with errors that name the row."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sivi_numpyro.validation import warn

TOTALS = r"(grand |sub)?totals?|sum|mean|average|summe|gesamt|totaal|totale|итого|合计|合計"
_TEXT = ("string", "mixed", "mixed-integer")
_WHOLE = re.compile(r"([-+]?\d{1,30})(\.0*)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_ANY_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|\d\d)|(1[6-9]|20)\d\d[-/](0[1-9]|1[0-2])|"
    rf"(\d\d?\.?[- /]?)?{_MONTH}[- /,]*(\d\d?(st|nd|rd|th)?,? )?(\d{{4}}|\d\d))([ T,]+\d\d?:\d\d.{{0,20}})?",
    re.IGNORECASE,
)
_NO = ("no", "n", "false", "f", "absent", "absence", "failure", "negative", "0")
_YES = ("yes", "y", "true", "t", "present", "presence", "success", "positive", "1")
_SIGNS = {"≤": "<=", "≦": "<=", "≥": ">=", "≧": ">=", "＜": "<", "＞": ">"}
_DAY = np.timedelta64(1, "D")
# More dates than this, as the levels of a factor, are more likely meant as a time.
_MOST_DATE_LEVELS = 12
# A table with this many columns may well have one for each species.
_MANY_COLUMNS = 10


def as_pandas(frame: Any) -> pd.DataFrame:
    """Accept a pandas frame, or anything with `to_pandas`, such as a polars frame or an Arrow table."""
    if not isinstance(frame, pd.DataFrame) and hasattr(frame, "to_pandas"):
        frame = frame.to_pandas()
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"frame must be a pandas or polars data frame, not {type(frame).__name__}")
    return frame


def select(frame: pd.DataFrame, roles: Iterable[tuple[str, Iterable[str]]]) -> pd.DataFrame:
    """The columns that some (role, names) pair asks for, each once. Every name must head just one column."""
    headers, wanted = [str(header) for header in frame.columns], {}
    for role, names in roles:
        for name in names:
            if name not in frame.columns:
                raise ValueError(f"{role}: {no_such_column(name, headers)}")
            if headers.count(name) > 1:
                raise ValueError(f"{role}: {headers.count(name)} columns are called {name!r}")
            wanted[name] = role
    return frame[list(wanted)]


def no_such_column(name: str, columns: Iterable[str]) -> str:
    """Say that `name` is not among `columns`, and which one is nearest or that the table seems wide."""
    by_lower = {column.casefold(): column for column in columns}
    names, missing = list(by_lower.values()), f"there is no column {name!r}"
    stems = [name_key(numbered(one)[0]) if numbered(one)[1] is not None else None for one in names]
    if len(own := [one for one, stem in zip(names, stems, strict=True) if stem == name_key(name)]) > 1:
        return (
            f"{missing}, but there are {listed(map(repr, own), 3)}: the table is wide, and each visit needs "
            f"a row. Stack them with sn.to_long(table, 'visit', [{name!r}]), or with --wide visit {name}"
        )
    seems_wide = len(names) >= _MANY_COLUMNS or any(stem and stems.count(stem) > 1 for stem in stems)
    # Among many names, one is somewhat alike by chance.
    if nearest := difflib.get_close_matches(name.casefold(), by_lower, 1, 0.75 if seems_wide else 0.6):
        return f"{missing}; did you mean {by_lower[nearest[0]]!r}?"
    missing += f"; the columns are {listed(map(repr, names), 20)}"
    if seems_wide:
        missing += ". If the table is wide, with a column for each visit or species, see sn.to_long or --wide"
    return missing


def numbered(name: str) -> tuple[str, int | None]:
    """The stem and the number of a name such as y.1, y_2 or Y[3]; the name and None if it has no number."""
    found = re.fullmatch(r"(.*?)[\s_.\[(#-]*([0-9]{1,9})[\])]?\s*", unicodedata.normalize("NFKC", name))
    return (found[1], int(found[2])) if found else (name, None)


def name_key(name: str) -> str:
    """What is left of a name without its letter case, character width, and spaces or word separators."""
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", name).casefold())


def listed(names: Iterable[str], limit: int = 12) -> str:
    """The first few names, with commas."""
    names = list(names)
    return ", ".join(names[:limit]) + (", ..." if len(names) > limit else "")


def first_row(index: pd.Index, flagged: np.ndarray) -> str:
    """Name the first flagged row by its label, and count the others."""
    others = int(flagged.sum()) - 1
    return f"row {index[int(flagged.argmax())]}" + (f" (and {others} more)" if others else "")


def is_factor(column: pd.Series) -> bool:
    """Whether a covariate holds categories. Text that is mostly numbers is refused as a likely slip."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if types.infer_dtype(column) not in _TEXT:
        return False
    text = column.dropna().astype(str).str.strip()
    numeric = text.str.fullmatch(r"[-+<>]?\s*[\d.,]*\d([eE][-+]?\d+)?").to_numpy(bool)
    advice, as_factor = date_advice(column), f"write C({column.name}) for a level for each date"
    if numeric.sum() <= len(text) / 2:
        if advice and text.nunique() > _MOST_DATE_LEVELS:
            warn(
                f"Column {column.name!r} holds dates as text, so each of its {text.nunique()} dates is a "
                f"level. For a trend in time, {advice}; or {as_factor}."
            )
        return True
    if advice:
        raise ValueError(f"column {column.name!r} holds dates as text; {advice}; or {as_factor}")
    unreadable = pd.to_numeric(text, errors="coerce").isna().to_numpy()
    if unreadable.any():
        raise ValueError(
            f"column {column.name!r} is mostly numbers but holds {text[unreadable].iloc[0]!r} in "
            f"{first_row(text.index, unreadable)}; correct it, or write C({column.name}) for a factor"
        )
    return False


def date_advice(column: pd.Series) -> str:
    """How to make a time of a column of text that mostly holds dates; empty if it does not."""
    text = [value.strip() for value in column.dropna().unique()[:200] if isinstance(value, str)]
    dates = [value for value in text if _ANY_DATE.fullmatch(value)]
    if len(dates) <= len(text) / 2:
        return ""
    if not (odd := [value for value in dates if not _ISO_DATE.fullmatch(value)]):
        return f"write I({column.name}) to count them in days"
    return (
        f"write dates such as {odd[0]!r} as year-month-day (2020-05-31), or convert them with "
        "pandas.to_datetime and their format"
    )


def unit_of(column: pd.Series) -> str:
    """How a column turns into numbers: "number", "date", "duration", or a period such as "period[M]"."""
    values = column.dropna().iloc[:1].astype(object)
    kind = types.infer_dtype(values)
    if kind == "period":
        return str(pd.PeriodDtype(values.iloc[0].freq))
    is_iso_text = kind == "string" and _ISO_DATE.fullmatch(values.iloc[0].strip())
    if kind in ("date", "datetime", "datetime64") or is_iso_text:
        return "date"
    return "duration" if kind in ("timedelta", "timedelta64") else "number"


def numbers(column: pd.Series, unit: str = "number") -> np.ndarray:
    """The column as float64, shape (n,), with NaN where it is missing.

    Dates count days from 1970, durations count days, and periods count themselves from 1970.
    """
    present = column.notna().to_numpy()
    if not present.any():
        return np.full(len(column), np.nan)
    if unit == "number" and unit_of(column) != unit:
        raise ValueError(f"column {column.name!r} holds dates or times; convert it to a number, such as days")
    if unit == "number" and types.is_numeric_dtype(column):
        values = column.to_numpy(np.float64, na_value=np.nan)
    else:
        codes, distinct = pd.factorize(column)
        values = np.append(_converted(pd.Series(list(distinct), dtype=object), unit), np.nan)[codes]
    if (bad := present & ~np.isfinite(values)).any():
        wanted = {"number": "finite numbers", "duration": "durations"}.get(unit, "dates such as 2020-05-31")
        if unit == "number" and (advice := date_advice(column.astype(str)[present])):
            raise ValueError(f"column {column.name!r} holds dates as text; {advice}")
        raise ValueError(
            f"column {column.name!r} must hold {wanted}, but has {str(column[bad].iloc[0])!r} in "
            f"{first_row(column.index, bad)}"
        )
    return values


def _converted(values: pd.Series, unit: str) -> np.ndarray:
    if unit == "number":
        return pd.to_numeric(values, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if unit == "duration":
        # Going through text would read a bare number as nanoseconds.
        values = values.where(pd.to_numeric(values.map(str), errors="coerce").isna())
        return pd.to_timedelta(values, errors="coerce").to_numpy() / _DAY
    text = values.map(
        lambda value: label(value.start_time if isinstance(value, pd.Period) else value).strip()
    )
    moments = pd.to_datetime(text, errors="coerce", format="ISO8601", utc=True).dt.tz_localize(None)
    if unit == "date":
        return (moments.to_numpy() - np.datetime64(0, "s")) / _DAY
    periods = moments.dt.to_period(unit.removeprefix("period[").removesuffix("]"))
    return np.where(periods.isna(), np.nan, periods.astype("int64"))


def truth_values(column: pd.Series) -> np.ndarray:
    """Yes and no in any usual spelling as 1 and 0, shape (n,), with NaN for anything else."""
    words = pd.Series(labels(column)).str.strip().str.lower().str.removesuffix(".0")
    return np.select([words.isin(_YES), words.isin(_NO)], [1.0, 0.0], np.nan)


def split_signs(text: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The sign of each limit such as "<1.9", as <, <=, >, >= or empty; and the text after it."""
    parts = text.astype(object).str.extract(rf"(?s)^\s*([<>]=?|[{''.join(_SIGNS)}]|)\s*(.*)")
    return parts[0].replace(_SIGNS), parts[1].rename(text.name)


def label(value: Any) -> str:
    """The name of a category. 2003, 2003.0 and "2003" agree, since one missing value makes a column float."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def levels_of(column: pd.Series) -> list[str]:
    """The categories that occur, sorted, or in their own order if the column is categorical."""
    return list(dict.fromkeys(map(label, pd.factorize(column, sort=True)[1])))


def labels(column: pd.Series) -> np.ndarray:
    """The column as an object array of category names, shape (n,), with None where it is missing."""
    codes, values = pd.factorize(column)
    return np.array([*map(label, values), None], dtype=object)[codes]


def find_levels(column: pd.Series, levels: Sequence[str]) -> np.ndarray:
    """The position of each value among `levels`, shape (n,), or -1.

    A value that is no level as written still matches the only level with the same `meaning`.
    """
    codes, values = pd.factorize(column)
    names = [label(value) for value in values]
    found = pd.Index(levels, dtype=object).get_indexer(names)
    if (found < 0).any():
        by_meaning: dict[str, int] = {}
        for position, key in enumerate(map(meaning, levels)):
            by_meaning[key] = -1 if key in by_meaning else position
        found[found < 0] = [by_meaning.get(meaning(names[at]), -1) for at in np.flatnonzero(found < 0)]
    return np.append(found, -1)[codes]


def meaning(name: str) -> str:
    """One spelling for spaces and accents, and for a whole number, truth value or date of any type."""
    name = " ".join(unicodedata.normalize("NFC", name).split())
    if whole := _WHOLE.fullmatch(name):
        return str(int(whole[1]))
    if _ISO_DATE.fullmatch(name) and pd.notna(moment := pd.to_datetime(name, errors="coerce", utc=True)):
        return moment.isoformat()
    return {"true": "1", "false": "0"}.get(name.lower(), name)
