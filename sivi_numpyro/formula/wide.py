"""From a wide table, with a column for each visit or species, to the long one that formulas read."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.formula.columns import TOTALS, as_pandas, listed, name_key, no_such_column, numbered
from sivi_numpyro.validation import blaming, warn

ROW = "row"
# For each new column, the old one that it takes at each visit or species.
Layout = dict[str, dict[Any, str]]


def to_long(frame: Any, key: str, columns: str | Sequence[str] | Mapping[str, Any]) -> pd.DataFrame:
    """Stack a table that has a column for each visit or species, so that it has a row for each.

    Args:
        frame: A pandas, polars or geopandas frame.
        key: The name of the new column that tells the stacked ones apart, such as "visit" or "species".
        columns: Names such as `["y", "date"]`, which stand for their numbered columns: `y.1`, `y2`, `y_3`.
            Or a mapping from new names to their columns: a list, "first:last" for those that stand side by
            side, or None for the numbered ones.

    Returns:
        The other columns, repeated; `row`, which numbers the wide rows from 1, unless the table has such a
        column; `key`, with the columns' numbers or else their names; and the stacked columns.

    Example:
        visits = sn.to_long(sites, "visit", ["y", "date"])
        counts = sn.to_long(cores, "species", {"count": "Brachy:Trimalc2"})
    """
    table = as_pandas(frame).rename(columns=str)
    if not isinstance(columns, Mapping):
        columns = dict.fromkeys(np.ravel(columns).tolist())
    return stacked(table, key, layout_of(list(table.columns), key, columns)).reset_index(drop=True)


def layout_of(header: Sequence[str], key: str, columns: Mapping[str, Any]) -> Layout:
    """Find `columns`, as `to_long` takes them, among a table's names."""
    if not columns or not all(isinstance(name, str) and name for name in (key, *columns)) or key in columns:
        raise ValueError("give one name for the key, such as visit, and others for the columns to stack")
    layout = {}
    for name, given in columns.items():
        with blaming(name):
            found = _numbered(name, header) if given is None else _named(given, header)
            layout[name] = _labelled(name, found, is_alone=len(columns) == 1)
    used = [column for own in layout.values() for column in own.values()]
    if twice := [column for column in used if header.count(column) > 1 or used.count(column) > 1]:
        raise ValueError(f"the column {twice[0]!r} occurs twice; rename one, or stack it once")
    if taken := [name for name in (key, *layout) if name in header and name not in used]:
        raise ValueError(
            f"the table has a column {taken[0]!r} already; choose another name for the new one, which can "
            "take its columns as first:last"
        )
    for name, own in layout.items():
        if lacking := [other[at] for other in layout.values() for at in other if at not in own]:
            raise ValueError(f"{name} has no column to go with {lacking[0]!r}; add one, even if it is empty")
    return layout


def stacked(table: pd.DataFrame, key: str, layout: Layout) -> pd.DataFrame:
    """Each row of `table` once for each visit or species, under its own label in the index."""
    labels = list(next(iter(layout.values())))
    row, which = np.divmod(np.arange(len(table) * len(labels)), len(labels))
    others = table.drop(columns=[column for own in layout.values() for column in own.values()])
    new = {} if ROW in others else {ROW: row + 1}
    new[key] = np.array(labels)[which]
    for name, own in layout.items():
        parts = [table[own[label]] for label in labels]
        # An empty column has no type of its own, and must not turn dates or numbers into objects.
        typed = next((part for part in parts if part.notna().any()), parts[0]).iloc[:0]
        parts = [part if part.notna().any() else typed.reindex(range(len(table))) for part in parts]
        values = pd.concat(parts, ignore_index=True)
        if values.dtype.kind == "f" and values.hasnans and values.min() == 1 and not (values % 1).any():
            warn(f"{name} has empty cells and no zeros. They count as missing; write 0 if they mean none.")
        new[name] = values.array.take(which * len(table) + row)
    return others.iloc[row].assign(**new)


def _numbered(name: str, header: Sequence[str]) -> list[str]:
    parts = {column: numbered(column) for column in header}
    own = [column for column in header if name_key(parts[column][0]) == name_key(name) != name_key(column)]
    if not own:
        raise ValueError(
            f"no columns are numbered as {name}.1 or {name}2; name them as first:last, from among "
            + listed(map(repr, header), 20)
        )
    numbers = {parts[column][1] or 0 for column in own}
    odd = [c for c in header if c not in own and re.match(rf"{re.escape(name_key(name))}\d", name_key(c))]
    # Visits count from 0 or 1. Years may well skip.
    if odd or min(numbers) <= 1 and max(numbers) - min(numbers) >= len(numbers):
        fault = f"{odd[0]!r} is not among them" if odd else "their numbers skip"
        warn(f"{name} is taken from {listed(own)}, but {fault}.")
    return sorted(own, key=lambda column: parts[column][1] or 0)


def _named(given: Any, header: Sequence[str]) -> list[str]:
    """The columns of a list, in which any item may be a range."""
    found: list[str] = []
    for item in map(str, [given] if isinstance(given, str) else given):
        ends = [_position(end, header) for end in ([item] if item in header else item.split(":", 1))]
        step = 1 if ends[0] <= ends[-1] else -1
        found += header[min(ends) : max(ends) + 1][::step]
    if not found:
        raise ValueError("its list of columns is empty")
    if sums := [column for column in found if re.fullmatch(TOTALS, column.casefold())]:
        raise ValueError(f"{sums[0]!r} looks like a summary of the other columns; leave it out")
    return found


def _position(name: str, header: Sequence[str]) -> int:
    if name in header:
        return header.index(name)
    alike = [at for at, column in enumerate(header) if name_key(column) == name_key(name)]
    if len(alike) != 1:
        raise ValueError(no_such_column(name, header))
    return alike[0]


def _labelled(name: str, own: list[str], is_alone: bool) -> dict[Any, str]:
    """The columns by what tells them apart: a number, what follows `name`, or else their whole names."""
    stems, numbers = zip(*map(numbered, own), strict=True)
    keys = set(map(name_key, stems))
    # Alone, sp1 and sp2 are the names of species. Beside date.1 and date.2, only their numbers can pair them.
    if None not in numbers and len(keys) == 1 and (not is_alone or keys <= {name_key(name), ""}):
        labels = list(numbers)
    elif all(re.match(rf"{re.escape(name)}[\s_.-]+\S", column, re.IGNORECASE) for column in own):
        labels = [column[len(name) :].lstrip(" _.-") for column in own]
    else:
        labels = [unicodedata.normalize("NFC", column) for column in own]
    if twice := [column for column, label in zip(own, labels, strict=True) if labels.count(label) > 1]:
        raise ValueError(f"{twice[0]!r} and {twice[1]!r} mean the same; rename one")
    return dict(zip(labels, own, strict=True))
