"""The cells of a delimited file, a workbook, a Parquet or a GIS file, before any text is read as a number."""

import csv
import gzip
import io
import json
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pandas as pd

from sivi_numpyro.cli.tables.header import HEADER_SEARCH_ROWS, find_header
from sivi_numpyro.formula.decoding import decode, encoding_of
from sivi_numpyro.gis import vector_files
from sivi_numpyro.gis.optional import has_geometry

# A table is held whole, several times over, and a small archive can unpack to any size.
MAX_BYTES, MAX_CELLS = 500_000_000, 50_000_000
TEXT = "string[pyarrow]"

_SEPARATORS = ",\t;| "
_END = "\ufffe"
_WKT_POINTS = re.compile(r"(?:MULTI)?(?:POLYGON|LINESTRING)[ ZM]*\([-+.,()\d eE]*", re.IGNORECASE)

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Cells:
    """`body` has one column for each name in `header`, and the file's line or row numbers as its index."""

    header: list[str]
    body: pd.DataFrame
    usual_decimal: str | None = "."  # None where files of this kind use either mark
    geometry: Any = None  # a GeoSeries on the same index
    # From a format that knows its types, the columns that are text in `body`, by position. Otherwise None.
    typed: dict[int, pd.Series] | None = None


def read_cells(
    path: Path,
    wanted: Sequence[str],
    *,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
    layer: str | None,
) -> Cells:
    """Read `path` in the format that its first bytes show, whatever its suffix."""
    _check_size(path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise ValueError("the gzip file is damaged or cut short") from None
    _check_size(len(data))
    if data.startswith(vector_files.GEOPACKAGE):
        return _features(vector_files.read_geopackage(path, data, layer or sheet, _check_size))
    if layer is not None:
        raise ValueError("it is not a GeoPackage, so it has no layers")
    is_zip = data.startswith(b"PK\x03\x04")
    if data.startswith(vector_files.SHAPEFILE) or is_zip and b".shp" in data[-65_536:].lower():
        guess = partial(encoding_of, wanted=wanted)
        return _features(vector_files.read_shapefile(path, encoding, _check_size, guess))
    if is_zip:
        return _workbook(data, wanted, sheet, decimal or ".")
    if sheet is not None:
        raise ValueError("it is not an xlsx workbook, so it has no sheets")
    if data.startswith(b"PAR1"):
        return _parquet(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls or a password-protected workbook; save it as plain xlsx or CSV")
    text = decode(data, encoding, wanted)
    if re.match(r'\s*{\s*"', text) or '"FeatureCollection"' in text[:500]:
        return _features(vector_files.read_geojson(text, _check_size))
    return _delimited(text, wanted)


def _check_size(num_bytes: int = 0, num_cells: int = 0) -> None:
    if num_bytes > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES // 10**6} MB, once unpacked")
    if num_cells > MAX_CELLS:
        raise ValueError(f"it has more than the limit of {MAX_CELLS:,} cells")


def _delimited(text: str, wanted: Sequence[str]) -> Cells:
    # The commas and words of a polygon in WKT would count as those of a header.
    start = _WKT_POINTS.sub("", text[:100_000])

    def score(separator: str) -> tuple[int, int]:
        rows = csv.reader(io.StringIO(start, newline=""), delimiter=separator, skipinitialspace=True)
        found, words = find_header(list(islice(rows, HEADER_SEARCH_ROWS)), wanted)[1]
        # Any title splits into words at its spaces, so spaces win only by the names they find.
        return found, 0 if separator == " " else words

    separator = max(_SEPARATORS, key=score)
    # One polygon may be far longer than the usual limit on a field.
    limit = csv.field_size_limit(MAX_BYTES)
    try:
        header, body = _gather(_records(text, separator), wanted, "line", ragged=False)
    finally:
        csv.field_size_limit(limit)
    return Cells(header, body, None if separator == ";" else ".")


def _records(text: str, separator: str) -> Iterator[Row]:
    # csv closes a dangling quote silently at the end of the file; a last line of our own shows when it did.
    lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text))
    reader = csv.reader(chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if row and row[-1].endswith(_END):
                if row == [_END]:
                    return
                raise ValueError(f"a quote on line {line} is never closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"line {line} has a quote that is never closed, or a very long field") from None


def _gather(
    rows: Iterable[Row], wanted: Sequence[str], unit: str, *, ragged: bool
) -> tuple[list[str], pd.DataFrame]:
    """Skip what stands above the header, and empty rows. Only `ragged` rows may stop short of the header."""
    filled = ((number, row) for number, row in rows if "".join(row).strip())
    first = list(islice(filled, HEADER_SEARCH_ROWS))
    if not first:
        raise ValueError("it is empty")
    position, _ = find_header([row for _, row in first], wanted)
    header = [cell.strip() for cell in first[position][1]]
    while not header[-1]:
        header.pop()
    width = len(header)

    def fitted() -> Iterator[Row]:
        for number, row in chain(first[position + 1 :], filled):
            if len(row) != width:
                if re.match(r"#(\s|$)", row[0]):
                    continue
                if "".join(row[width:]).strip() or (len(row) < width and not ragged):
                    raise ValueError(
                        f"{unit} {number} has {len(row)} fields where the header has {width}; "
                        "look there for a note, a cut-off line, or a separator inside an unquoted value"
                    )
                row = row[:width] + [""] * (width - len(row))
            yield number, row

    remaining, chunks, num_cells = fitted(), [], 0
    # As Python's own strings, a million cells at a time are enough to hold.
    while chunk := dict(islice(remaining, 10**6 // max(width, 20) + 1)):
        num_cells += len(chunk) * width
        _check_size(num_cells=num_cells)
        chunks.append(pd.DataFrame(list(chunk.values()), index=list(chunk), dtype=TEXT))
    body = pd.concat(chunks) if chunks else pd.DataFrame(columns=range(width), dtype=TEXT)
    return header, body.rename_axis(unit)


def _workbook(data: bytes, wanted: Sequence[str], sheet: str | None, decimal: str) -> Cells:
    import openpyxl

    def rows(name: str) -> Iterator[Row]:
        book[name].reset_dimensions()  # some programs record a wrong extent
        for number, row in enumerate(book[name].iter_rows(values_only=True), start=1):
            yield number, [_cell_text(value, decimal) for value in row]

    def score(name: str) -> tuple[int, int]:
        return find_header([row for _, row in islice(rows(name), HEADER_SEARCH_ROWS)], wanted)[1]

    try:
        _check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            names = [page.title for page in book.worksheets]
            if sheet is None:
                scores = {name: score(name) for name in names if book[name].sheet_state == "visible"}
                sheet = max(scores, key=scores.__getitem__)
                # A wide table lacks some of the wanted names, so the best sheets need not have them all.
                enough = max(scores[sheet][0], min(len(wanted), 1))
                complete = [name for name in scores if scores[name][0] == enough]
                if len(complete) > 1:
                    raise ValueError(f"the sheets {complete} all have the columns; choose one with --sheet")
            elif sheet not in names:
                raise ValueError(f"there is no sheet {sheet!r}; the sheets are {names}")
            return Cells(*_gather(rows(sheet), wanted, "row", ragged=True), usual_decimal=None)
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, SyntaxError, TypeError):
        raise ValueError("it is a damaged workbook, or a zip file that is not xlsx") from None


def _cell_text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        # A fourth decimal keeps a stored 1.234 from looking like a thousands group.
        text = str(int(value)) if value.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
        return text.replace(".", decimal)
    return "" if value is None else str(value)


def _parquet(data: bytes) -> Cells:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        _check_size(unpacked, about.num_rows * about.num_columns)
        table = file.read()
    except (pyarrow.ArrowException, OSError):
        raise ValueError("the Parquet file is damaged or cut short") from None
    geometry = vector_files.parquet_geometry(table, data)
    shapes = json.loads(table.schema.metadata[b"geo"])["columns"] if geometry is not None else ()
    names = table.column_names
    kept = [at for at, name in enumerate(names) if not name.startswith("__index_") and name not in shapes]
    columns = []
    for position in kept:
        column = table.column(position)
        is_decimal = pyarrow.types.is_decimal(column.type)
        column = column.cast(pyarrow.float64()) if is_decimal else column
        # Integers with a missing value would come as floats, which lose the digits of a long key.
        exact = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
        columns.append(column.to_pandas(types_mapper=exact.get if column.null_count else None))
    return _typed([names[position] for position in kept], columns, len(table), geometry)


def _features(frame: Any) -> Cells:
    geometry = frame.geometry if has_geometry(frame) else None
    names = [name for name in frame.columns if geometry is None or name != geometry.name]
    return _typed(names, [frame[name] for name in names], len(frame), geometry)


def _typed(names: list[str], columns: list[pd.Series], length: int, geometry: Any) -> Cells:
    """Cells from a format that knows its numbers. All else becomes text."""
    rows = pd.RangeIndex(1, length + 1, name="row")
    cells = (values if values.dtype.kind in "iuf" else values.astype(TEXT).fillna("") for values in columns)
    body = pd.DataFrame({at: values.set_axis(rows) for at, values in enumerate(cells)}, rows)
    typed = {at: values.set_axis(rows) for at, values in enumerate(columns) if values.dtype.kind not in "iuf"}
    geometry = None if geometry is None else geometry.set_axis(rows)
    return Cells([name.strip() for name in names], body, geometry=geometry, typed=typed)
