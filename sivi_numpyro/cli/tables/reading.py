"""Reading the columns that a model needs from a file."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from sivi_numpyro.cli.tables import values
from sivi_numpyro.cli.tables.cells import Cells, read_cells
from sivi_numpyro.cli.tables.header import MissingColumn, locate
from sivi_numpyro.files import PathLike
from sivi_numpyro.formula.columns import TOTALS, name_key
from sivi_numpyro.formula.wide import ROW, Layout, layout_of, stacked
from sivi_numpyro.gis.geometries import from_wkt, wkt_column
from sivi_numpyro.gis.optional import require
from sivi_numpyro.gis.vector_files import UnclearLayer
from sivi_numpyro.spatial.graph_files import is_graph_file, read_graph
from sivi_numpyro.validation import warn


def read_table(
    path: PathLike,
    columns: Sequence[str],
    *,
    labels: Collection[str] = (),
    either: Collection[str] = (),
    limits: Collection[str] = (),
    sites: Collection[str] = (),
    known: Collection[str] = (),
    optional: Sequence[str] = (),
    wide: tuple[str, Mapping[str, list[str] | None]] | None = None,
    keep_others: bool = False,
    wkt: bool = False,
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
        limits: Columns whose numbers may be limits, such as <1.9. Those with any are text, plainly spelt.
        sites: Those of `columns` that a file with geometries may lack.
        known: Labels to take exactly as they are written, such as the levels of a fit.
        optional: Further columns, which the file may lack.
        wide: The `key` and the `columns` of `to_long`, if the table is to be stacked.
        keep_others: Also return the file's other columns, which are never a cause of error.
        wkt: Whether a column of geometries as text makes the table a GIS file, if it lacks its `sites`.
        encoding: The text encoding, if the file has no byte-order mark. Detected by default.
        decimal: "." or ",". Detected by default.
        sheet: The worksheet. By default, the one that has `columns`.
        layer: That of a GeoPackage with several.

    Returns:
        A frame indexed by the file's own line or row numbers, so that later errors can point into it.
        From a GIS file it is a GeoDataFrame.
    """
    columns = list(dict.fromkeys(columns))
    kinds = (
        dict.fromkeys(limits, "limits") | dict.fromkeys(either, "either") | dict.fromkeys(labels, "labels")
    )
    with _naming(path):
        sought = [*(columns or optional), *_signs_of(wide[1] if wide else {})]
        cells = read_cells(Path(path), sought, encoding=encoding, decimal=decimal, sheet=sheet, layer=layer)
        cells = _all_named(cells)
        has_sites = bool(sites) and set(map(name_key, sites)) <= set(map(name_key, cells.header))
        if cells.geometry is None:
            cells = _without_units(cells)
        cells = _with_wkt(cells) if wkt and not has_sites else cells
        if cells.geometry is not None and not has_sites:
            columns = [name for name in columns if name not in sites]
        present = set(map(name_key, cells.header))
        columns = list(dict.fromkeys([*columns, *(name for name in optional if name_key(name) in present)]))
        layout: Layout = {}
        if wide:
            layout = layout_of(list(filter(None, cells.header)), *wide)
            made = {wide[0], *layout, *({ROW} - present)}
            parts = {part: kinds.get(name, "numbers") for name in layout for part in layout[name].values()}
            columns, kinds = [*(name for name in columns if name not in made), *parts], kinds | parts
        positions = {name: locate(name, cells.header) for name in columns}
        _check_rows(cells)
        mark = decimal or _decimal_mark(cells, None if keep_others else list(positions.values()))
        table = {}
        for name, position in positions.items():
            table[name] = _column(cells, position, name, kinds.get(name, "numbers"), known, mark, decimal)
            values.warn_of_likely_slips(table[name])
    frame = _with_others(table, positions, cells, mark) if keep_others else pd.DataFrame(table)
    if cells.geometry is not None:
        name = "geometry"
        while name in frame:
            name += "_"
        frame = frame.reindex(cells.body.index).assign(**{name: cells.geometry})
        frame = require("geopandas").GeoDataFrame(frame, geometry=name)
    return stacked(frame, wide[0], layout) if wide else frame


def _all_named(cells: Cells) -> Cells:
    """Name the columns that have values and no name, as R and pandas write the names of the rows."""
    header = list(cells.header)
    for at in (at for at, name in enumerate(header) if not name and (cells.body[at] != "").any()):
        header[at] = f"column_{at + 1}"
    return replace(cells, header=header) if any(map(str.isalpha, "".join(cells.header))) else cells


def _signs_of(stacks: Mapping[str, list[str] | None]) -> list[str]:
    """Names by which to know the header of a wide table."""
    items = (item for name, given in stacks.items() for item in given or [f"{name}1"])
    return [end for item in items for end in item.split(":")]


def _column(
    cells: Cells,
    position: int,
    name: str,
    kind: str,
    known: Collection[str],
    mark: str | None,
    decimal: str | None,
) -> pd.Series:
    """One wanted column, whose `kind` is "labels", "numbers" if it looks numeric, "limits" or "either"."""
    column, typed = cells.body[position].rename(name), (cells.typed or {}).get(position)
    if typed is not None:
        is_time = pd.api.types.infer_dtype(typed) in ("datetime64", "datetime", "date", "timedelta64")
        if isinstance(typed.dtype, pd.CategoricalDtype) or is_time:
            return typed[column.index].rename(name)
        # Text such as 1.1 and 1.10 was saved as text on purpose.
        kind = "labels" if kind == "either" and pd.api.types.infer_dtype(typed) == "string" else kind
    if kind == "labels" or kind == "either" and values.are_long_keys(column):
        return values.to_labels(column, known, is_typed=cells.typed is not None)
    if (numbers := values.to_numbers(column, mark, forced=bool(decimal))) is not None:
        return numbers.astype(float) if numbers.hasnans else numbers
    if kind == "limits" and (found := values.to_limits(column, mark, decimal)) is not None:
        return found
    if kind in ("numbers", "limits"):
        values.refuse_spoilt_numbers(column, decimal)
    return values.to_labels(column, known, is_typed=cells.typed is not None)


def _with_wkt(cells: Cells) -> Cells:
    """The cells with a column of WKT, if they have one, as their geometry."""
    if cells.geometry is not None or (position := wkt_column(cells.body)) is None:
        return cells
    body, header = cells.body.copy(), list(cells.header)
    body[position], header[position] = pd.Series("", body.index, body[position].dtype), ""
    return replace(cells, header=header, body=body, geometry=from_wkt(cells.body[position]))


def read_neighbours(
    path: PathLike, labels: Collection[str] = (), *, encoding: str | None = None, layer: str | None = None
) -> Any:
    """A graph file or a table of pairs under any header, for areas with `labels`. None if it has polygons."""
    with _naming(path):
        if is_graph_file(path):
            return read_graph(path, labels, encoding)
        cells = read_cells(Path(path), [], encoding=encoding, decimal=None, sheet=None, layer=layer)
        if cells.geometry is not None or wkt_column(cells.body) is not None:
            return None
        _check_rows(cells)
        # R and pandas write the rows' numbers first, under no name.
        named = [at for at, name in enumerate(cells.header) if name]
        if len(named) != 2:
            raise ValueError(f"it needs two columns of labels, or polygons, but has {len(named)} columns")
        pairs = cells.body[named].apply(_identifiers, known=labels).dropna(how="all")
        header = [cells.header[at] for at in named]
        if pairs.isin(header).any(axis=None) or not any(map(str.isalpha, "".join(header))):
            raise ValueError(f"it needs a header row, such as from,to; {header} look like areas")
        return pairs


def _identifiers(column: pd.Series, known: Collection[str]) -> pd.Series:
    """Labels, with whole numbers spelt plainly even if they were saved as 1.000e+00."""
    numbers = values.to_numbers(column, ".")
    is_whole = numbers is not None and ((numbers.dropna() % 1 == 0) & (numbers.dropna().abs() < 1e15)).all()
    plain = values.to_labels(numbers if is_whole else column, known)
    return plain.mask(column.isin(known), column)


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror}") from None
    except (MissingColumn, UnclearLayer) as error:
        error.args = (f"{path}: {error}",)
        raise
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
            warn(f"skipped {place}, taking {units[0]!r} for a unit and not a value")
        cells = replace(cells, body=cells.body.iloc[1:])
    return cells


def _check_rows(cells: Cells) -> None:
    body = cells.body
    if len(body) == 0:
        raise ValueError("it has a header but no rows")
    position, value = next(((at, value) for at, value in body.iloc[-1].items() if value != ""), (0, ""))
    if re.fullmatch(TOTALS, str(value).strip(" :").casefold()) and (body[position] == value).sum() == 1:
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
        if wanted or not name:
            continue
        while name in table or name in result:
            name = f"{name}_{position + 1}"
        if column.dtype.kind not in "iuf":
            is_code = column.str.contains(r"^\s*(?:[+]|0[0-9]|[0-9]{16}|[tTfF]|[0-9]+[eE][0-9])").any()
            in_doubt = mark is None and values.is_ambiguous(column)
            numbers = None if is_code or in_doubt else values.to_numbers(column, mark)
            column = column.str.strip() if numbers is None else numbers
        result[name] = column
    return pd.DataFrame(result)
