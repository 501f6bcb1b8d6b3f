"""Reading tables as people save them, and writing tables that are safe to open in a spreadsheet."""

from sivi_numpyro.cli.tables.header import MissingColumn
from sivi_numpyro.cli.tables.reading import read_neighbours, read_table
from sivi_numpyro.cli.tables.writing import TABLE_SUFFIXES, write_table

__all__ = ["TABLE_SUFFIXES", "MissingColumn", "read_neighbours", "read_table", "write_table"]
