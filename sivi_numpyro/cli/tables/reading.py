"""Reading the columns that a model needs from a file."""

import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd

from sivi_numpyro.cli.tables import values
from sivi_numpyro.cli.tables.cells import Cells, read_cells
from sivi_numpyro.cli.tables.header import locate, name_key
from sivi_numpyro.files import PathLike
from sivi_numpyro.gis.optional import require

_TOTALS = r"(grand |sub)?totals?|sum|mean|average|summe|gesamt|totaal|totale|итого|合计|合計"


def read_table(
    path: PathLike,
    columns: Sequence[str],
    *,
    labels: Collection[str] = (),
    either: Collection[str] = (),
    sites: Collection[str] = (),
    keep_others: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    layer: str | None = None,
) -> pd.DataFrame:
    """Read `columns` from a CSV, TSV, Parquet or xlsx file, gzipped or not, or from a GIS file of features.

    Args:
        path: A file of at most 500 MB, once unpacked, and 50 million cells.
        columns: The names to find, in any letter case or spacing. The result spells them as given here.
        labels: Columns to read as text even if they hold numbers.
        either: Columns that may mix numbers and text. In any other, a mix is an error.
        sites: Those of `columns` that a file with geometries may lack.
        keep_others: Also return the file's other columns, which are never a cause of error.
        encoding: The text encoding, if the file has no byte-order mark. Detected by default.
        decimal: "." or ",". Detected by default.
        sheet: The worksheet. By default, the one that has `columns`.
        layer: That of a GeoPackage with several.

    Returns:
        A frame indexed by the file's own line or row numbers, so that later errors can point into it.
        From a GIS file it is a GeoDataFrame.
    """
    columns = list(dict.fromkeys(columns))
    with _naming(path):
        cells = read_cells(Path(path), columns, encoding=encoding, decimal=decimal, sheet=sheet, layer=layer)
        if cells.geometry is not None and not set(map(name_key, sites)) <= set(map(name_key, cells.header)):
            columns = [name for name in columns if name not in sites]
        positions = {name: locate(name, cells.header) for name in columns}
        if cells.geometry is None:
            cells = _without_units(cells)
        _check_rows(cells)
        mark = decimal or _decimal_mark(cells, None if keep_others else list(positions.values()))
        table = {}
        for name, position in positions.items():
            column = cells.body[position].rename(name)
            numbers = None if name in labels else values.to_numbers(column, mark, forced=bool(decimal))
            if numbers is None and name not in labels and name not in either:
                values.refuse_spoilt_numbers(column, decimal)
            table[name] = values.to_labels(column) if numbers is None else numbers
            values.warn_of_likely_slips(table[name])
    frame = _with_others(table, positions, cells, mark) if keep_others else pd.DataFrame(table)
    if cells.geometry is None:
        return frame
    name = "geometry"
    while name in frame:
        name += "_"
    return require("geopandas").GeoDataFrame(
        frame.reindex(cells.body.index).assign(**{name: cells.geometry}), geometry=name
    )


def read_neighbours(path: PathLike, column: str) -> pd.DataFrame:
    """A table of pairs of labels under any header, or polygons with their labels in `column`."""
    with _naming(path):
        cells = read_cells(Path(path), [], encoding=None, decimal=None, sheet=None, layer=None)
        if cells.geometry is None:
            _check_rows(cells)
            # R and pandas write the rows' numbers first, under no name.
            named = [at for at, name in enumerate(cells.header) if name]
            if len(named) != 2:
                raise ValueError(f"it needs two columns of labels, or polygons, but has {len(named)} columns")
            pairs = cells.body[named].apply(_identifiers).dropna(how="all")
            header = [cells.header[at] for at in named]
            if pairs.isin(header).any(axis=None) or not any(map(str.isalpha, "".join(header))):
                raise ValueError(f"it needs a header row, such as from,to; {header} look like areas")
            return pairs
    return read_table(path, [column], labels=[column])


def _identifiers(column: pd.Series) -> pd.Series:
    """Labels, with whole numbers spelt plainly even if they were saved as 1.000e+00."""
    numbers = values.to_numbers(column, ".")
    is_whole = numbers is not None and ((numbers.dropna() % 1 == 0) & (numbers.dropna().abs() < 1e15)).all()
    return values.to_labels(numbers if is_whole else column)


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _without_units(cells: Cells) -> Cells:
    """Skip the row of units under the header, or the two rows that data loggers write there."""
    for _ in range(2):
        if len(cells.body) < 2:
            break
        units = values.units_in_first_row(cells.body)
        # A dash is the unit of a pure number.
        if not units and {str(cell).strip() for cell in cells.body.iloc[0]} - {""} != {"-"}:
            break
        if len(units) == 1:
            place = f"{cells.body.index.name} {cells.body.index[0]}"
            warnings.warn(f"skipped {place}, taking {units[0]!r} for a unit and not a value", stacklevel=3)
        cells = replace(cells, body=cells.body.iloc[1:])
    return cells


def _check_rows(cells: Cells) -> None:
    body = cells.body
    if len(body) == 0:
        raise ValueError("it has a header but no rows")
    position, value = next(((at, value) for at, value in body.iloc[-1].items() if value != ""), (0, ""))
    if re.fullmatch(_TOTALS, str(value).strip(" :").casefold()) and (body[position] == value).sum() == 1:
        raise ValueError(
            f"{body.index.name} {body.index[-1]} ({value!r}) looks like a summary row; delete it"
        )


def _decimal_mark(cells: Cells, positions: list[int] | None) -> str | None:
    """Looking through every column is slow, so do it only when a wanted one is in doubt."""
    if positions is not None and not any(values.is_ambiguous(cells.body[at]) for at in positions):
        return None
    return values.decimal_mark((column for _, column in cells.body.items()), cells.usual_decimal)


def _with_others(
    table: dict[str, pd.Series], positions: dict[str, int], cells: Cells, mark: str | None
) -> pd.DataFrame:
    """Every column in the file's order. Codes such as 007, and doubtful numbers, stay as they were typed."""
    result = {}
    for position, column in cells.body.items():
        wanted = [name for name in positions if positions[name] == position]
        result.update({name: table[name] for name in wanted})
        name = cells.header[position]
        if wanted or (not name and (column == "").all()):
            continue
        while not name or name in table or name in result:
            name = f"{name or 'column'}_{position + 1}"
        if column.dtype.kind not in "iuf":
            is_code = column.str.contains(r"^\s*(?:[+]|0[0-9]|[0-9]{16}|[tTfF]|[0-9]+[eE][0-9])").any()
            in_doubt = mark is None and values.is_ambiguous(column)
            numbers = None if is_code or in_doubt else values.to_numbers(column, mark)
            column = column.str.strip() if numbers is None else numbers
        result[name] = column
    return pd.DataFrame(result)
