"""Reading tables as people save them, and writing tables that are safe to open in a spreadsheet."""

from sivi_numpyro.cli.tables.reading import read_table
from sivi_numpyro.cli.tables.writing import check_table_suffix, write_table

__all__ = ["check_table_suffix", "read_table", "write_table"]
