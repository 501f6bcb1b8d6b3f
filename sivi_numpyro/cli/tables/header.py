"""Finding the header among a file's first rows, and the wanted columns in it."""

from collections.abc import Sequence

from sivi_numpyro.formula.columns import name_key, no_such_column

# Room for the titles and metadata that loggers and data archives write above a header.
HEADER_SEARCH_ROWS = 200


class MissingColumn(ValueError):
    """A file has no column of a wanted name."""


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, tuple[int, int]]:
    """The position of the row that names most of `wanted`, and its score: (names found, cells with words).

    Titles and notes above the table score less. The first row wins a tie.
    """
    keys = {name_key(name) for name in wanted}
    scores = [
        (len(keys & {name_key(cell) for cell in row}), sum(any(map(str.isalpha, cell)) for cell in row))
        for row in rows
    ]
    best = max(scores, default=(0, 0))
    return (scores.index(best) if scores else 0), best


def locate(name: str, header: Sequence[str]) -> int:
    """The position of `name` in `header`. An exact match wins over one in another case or spacing."""
    exact = [position for position, cell in enumerate(header) if cell == name]
    found = exact or [position for position, cell in enumerate(header) if name_key(cell) == name_key(name)]
    if not found:
        if not any(map(str.isalpha, "".join(header))):
            raise ValueError("it has no header row of column names")
        raise MissingColumn(no_such_column(name, filter(None, header)))
    if len(found) > 1:
        both = " and ".join(f"{header[position]!r} (column {position + 1})" for position in found[:2])
        raise ValueError(f"{name!r} could mean {both}; rename one")
    return found[0]
