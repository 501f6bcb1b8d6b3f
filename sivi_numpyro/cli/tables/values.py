"""From a column of text cells to numbers or labels."""

from collections import defaultdict
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from sivi_numpyro.formula.columns import date_advice, name_key, split_signs
from sivi_numpyro.validation import warn

_ERRORS = ("#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
# Letter case counts among labels, as it does in pandas: Na is an element, and Nan a province.
_MISSING_LABEL = (
    *("NA", "N/A", "n/a", "n.a.", "N.A.", "NaN", "nan", "<NA>", "NULL", "null", "\\N"),
    *map(str.upper, _ERRORS),
)
_MISSING_NUMBER = ("", *map(str.lower, _MISSING_LABEL), "none", "missing", ".", "-", "--", "\u2014", "?")
# Conventional codes for a missing value. They get a warning if they lie far below all other values.
_MISSING_CODES = (-999, -9999, -99999, -32768)
# Enough rows to tell a column of numbers, without reading every column twice.
_UNITS_SAMPLE = 200

_PATTERNS = {
    mark: (
        f"[+-]?((([1-9][0-9]{{0,2}}([{group} '\u2019][0-9]{{3}})+|[0-9]+)([{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(e[+-]?[0-9]+)?|inf|infinity)"
    )
    for mark, group in (".,", ",.")
}
# Also numbers with a unit, a bound or an accountant's sign.
_NUMBER_LIKE = r"[(<>≤≥~$€£¥+ -]*[.,]?[0-9][0-9.,' ]*(e[+-]?[0-9]+|[^0-9]{0,8}[23]?)"


def decimal_mark(columns: Iterable[pd.Series], usual: str | None) -> str | None:
    """The mark that the unambiguous columns agree on, `usual` without any, and None if they disagree."""
    readings = (_readings(_number_text(column)) for column in columns if column.dtype.kind not in "iuf")
    marks = {marks[0] for marks in readings if len(marks) == 1}
    return usual if not marks else marks.pop() if len(marks) == 1 else None


def is_ambiguous(cells: pd.Series) -> bool:
    """Whether every mark in the column could be a decimal mark or separate thousands, as in 1,234."""
    if cells.dtype.kind in "iuf":
        return False
    text = _number_text(cells).str.lstrip("<>=≤≥≦≧ ")
    return bool(text.str.contains("[.,]").any()) and len(_readings(text)) == 2


def to_numbers(cells: pd.Series, mark: str | None, *, forced: bool = False) -> pd.Series | None:
    """The column as numbers, or None if some cell is not one. `mark` settles doubt, or all if `forced`."""
    if cells.dtype.kind in "iuf":
        return cells
    text = _number_text(cells)
    if text.isin(["true", "false"]).all():
        text = text.replace({"true": "1", "false": "0"})
    marks = [mark] if forced and mark in _readings(text) else [] if forced else _readings(text)
    if not marks:
        return None
    if len(marks) == 2 and mark is None and (marked := text[text.str.contains("[.,]")]).size:
        raise ValueError(
            f"{_place(cells, marked.index[0])} could be a decimal or a number of thousands; "
            "give the decimal mark with --decimal"
        )
    mark = marks[0] if len(marks) == 1 else mark or "."
    plain = text.str.replace(f"[^0-9a-z+{mark}-]", "", regex=True).str.replace(",", ".")
    numbers = plain.astype("float64[pyarrow]").astype(float).reindex(cells.index)
    is_whole = ((numbers == numbers.round()) & (numbers.abs() < 2**53)).all()
    return numbers.astype(np.int64) if is_whole else numbers


def to_limits(cells: pd.Series, mark: str | None, decimal: str | None) -> pd.Series | None:
    """A column in which some numbers are limits, as text such as "<1.9"; None if it has no limit.

    `mark` settles doubt about the decimal mark, and `decimal` is the user's own.
    """
    signs, rest = split_signs(cells)
    if (signs == "").all():
        return None
    rest = rest.astype(cells.dtype)
    if (numbers := to_numbers(rest, mark, forced=bool(decimal))) is None:
        text = _number_text(rest)
        bad = max((text.str.fullmatch(_PATTERNS[one]) for one in decimal or ".,"), key=pd.Series.sum).idxmin()
    else:
        bad = next(iter(cells.index[numbers.isna() & (signs != "")]), None)
    if numbers is None or bad is not None:
        raise ValueError(f"{_place(cells, bad)} is neither a number nor a limit; write the limit, as in <1.9")
    warn_of_likely_slips(numbers)
    return (signs + numbers.map(str).astype(object)).where(numbers.notna()).rename(cells.name)


def are_long_keys(cells: pd.Series) -> bool:
    """Whether the column holds whole numbers with more digits than a float keeps."""
    if cells.dtype.kind in "iuf":
        return cells.dtype.kind != "f" and bool((cells.dropna().abs() >= 2**53).any())
    return bool(cells.str.fullmatch(r"\s*-?[0-9]{16,}\s*").any())


def refuse_spoilt_numbers(cells: pd.Series, mark: str | None) -> None:
    """Raise if most cells, or most distinct values, of a column that is not all numbers are numbers."""
    text = _number_text(cells)
    if max(part.str.fullmatch(_NUMBER_LIKE).mean() for part in (text, text.drop_duplicates())) < 0.5:
        return
    if date_advice(cells):
        return
    valid = {candidate: text.str.fullmatch(_PATTERNS[candidate]) for candidate in mark or ".,"}
    best = max(valid.values(), key=pd.Series.sum)
    if split_signs(cells[[best.idxmin()]])[0].item():
        raise ValueError(
            f"{_place(cells, best.idxmin())} is not a plain number. Only a response that is a plain column "
            f"may hold limits, so take the lognormal family for its log; for labels, write C({cells.name})"
        )
    raise ValueError(
        f"{_place(cells, best.idxmin())} is not a plain number, though the column looks numeric; correct or "
        f"empty the cell, or write C({cells.name}) in the formula if the column holds labels"
    )


def units_in_first_row(body: pd.DataFrame) -> list[str]:
    """The words that stand above columns of numbers, if the first row holds no number of its own."""
    units = []
    for _, column in body.iloc[:_UNITS_SAMPLE].items():
        if column.dtype.kind in "iuf":
            if pd.notna(column.iloc[0]):
                return []
            continue
        first, rest = _number_text(column.iloc[:1]), _number_text(column.iloc[min(2, len(column) - 1) :])
        # A pure number has the unit "1" in the CF conventions.
        if first.empty or first.iloc[0] == "1":
            continue
        if _readings(first) or first.str.match("[<>≤≥]").all():
            return []
        if len(rest) and _readings(rest) and not first.str.fullmatch(_NUMBER_LIKE).all():
            units.append(column.iloc[0].strip())
    return units


def to_labels(cells: pd.Series, known: Collection[str] = (), *, is_typed: bool = False) -> pd.Series:
    """The column as trimmed text, with accents composed and missing cells as NaN.

    Args:
        known: Labels to take exactly as they are written, such as the levels of a fit.
        is_typed: Whether the file marks missing cells by itself, so that no word means one.
    """
    codes, distinct = pd.factorize(cells)
    if len(distinct) == 0:
        return cells.astype(float) if cells.dtype.kind in "iuf" else cells
    written = pd.Series(list(map(str, distinct)), dtype=object)
    text = written.str.normalize("NFC").str.strip()
    if not is_typed or cells.dtype.kind == "f":
        # One missing value makes most programs save the labels 1, 2, 3 as 1.0, 2.0, 3.0.
        text = text.str.replace(r"^(-?[0-9]+)\.0$", r"\1", regex=True)
    is_missing = (text == "") | text.isin(() if is_typed else _MISSING_LABEL) & ~text.isin(known)
    text = text.mask(is_missing).mask(written.isin(known) & (written != ""), written)
    labels = np.append(text.to_numpy(object), np.nan)
    return pd.Series(labels[codes], index=cells.index, name=cells.name, dtype=object)


def warn_of_likely_slips(column: pd.Series) -> None:
    """Warn of labels that differ only in how they were typed, and of numeric codes for a missing value."""
    if column.dtype.kind in "iuf":
        lowest = column.min()
        if lowest in _MISSING_CODES and column[column > lowest].min() > lowest / 2:
            warn(f"{_place(column, column.idxmin())} is used as a number; empty it if it means 'missing'")
        return
    if column.dtype.kind in "mM":
        return
    spellings = defaultdict(list)
    for label in map(str, column.dropna().unique()):
        spellings[name_key(label) if any(map(str.isalpha, label)) else label].append(label)
    alike = next((labels for labels in spellings.values() if len(labels) > 1), None)
    if alike:
        warn(
            f"column {column.name!r} has both {alike[0]!r} and {alike[1]!r}, which count as different levels"
        )


def _number_text(cells: pd.Series) -> pd.Series:
    """The cells that are not missing, in lower case, with plain digits, signs and spaces."""
    if cells.str.contains("[^ -~]").any():
        cells = cells.str.normalize("NFKC").astype(cells.dtype).str.replace("[\u2212\u2013]", "-", regex=True)
    text = cells.str.strip().str.lower()
    return text[~text.isin(_MISSING_NUMBER)]


def _readings(text: pd.Series) -> list[str]:
    return [mark for mark, pattern in _PATTERNS.items() if text.str.fullmatch(pattern).all()]


def _place(cells: pd.Series, number: object) -> str:
    return f"{str(cells[number]).strip()[:40]!r} in column {cells.name!r} on {cells.index.name} {number}"
