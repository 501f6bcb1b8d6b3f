"""Writing a table in the format that its name asks for."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.files import PathLike, atomic_path

TABLE_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".xlsx")
# Excel's limit, less the header.
_MAX_SHEET_ROWS = 1_048_575


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write `frame` atomically, without its index. No text becomes a formula when a spreadsheet opens it."""
    suffix = next((one for one in TABLE_SUFFIXES if Path(path).name.lower().endswith(one)), None)
    if suffix is None:
        raise ValueError(f"cannot write {path}: its name must end in {' or '.join(TABLE_SUFFIXES)}")
    if suffix == ".xlsx" and len(frame) > _MAX_SHEET_ROWS:
        raise ValueError(
            f"cannot write {path}: a worksheet holds {_MAX_SHEET_ROWS:,} rows; use CSV or Parquet"
        )
    with atomic_path(path) as temporary:
        if suffix == ".parquet":
            frame.to_parquet(temporary, index=False)
        elif suffix == ".xlsx":
            _write_workbook(frame, temporary)
        else:
            inert = frame.apply(
                lambda column: column if column.dtype.kind in "iufbmM" else column.astype(object).map(_inert)
            )
            inert.rename(columns=_inert).to_csv(
                temporary,
                sep="\t" if ".tsv" in suffix else ",",
                index=False,
                lineterminator="\n",
                compression={"method": "gzip", "compresslevel": 6} if suffix.endswith(".gz") else None,
            )


def _inert(value: Any) -> Any:
    """Put an apostrophe before whatever a spreadsheet would calculate.

    A spreadsheet may split the line at semicolons or tabs rather than commas, so look behind those too.
    """
    if not isinstance(value, str) or re.fullmatch(r"[+-][0-9.,]*", value):
        return value
    return re.sub(r'(^|[;\t\n])(?=[\s"]*[=+@-])', r"\1'", re.sub(r"\r\n?", "\n", value))


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    def cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        # A worksheet has no infinity and no time zones, and keeps 15 digits of a number.
        is_long = isinstance(value, int | np.integer) and abs(int(value)) >= 10**15
        is_odd = isinstance(value, float) and np.isinf(value) or getattr(value, "tzinfo", None)
        if not (isinstance(value, str) or is_long or is_odd):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type = "s"  # openpyxl takes text that starts with "=" for a formula
        return text

    book = Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append([cell(name) for name in frame.columns])
    for row in frame.itertuples(index=False):
        sheet.append([cell(value) for value in row])
    book.save(path)
