"""Rows of zero weight, added so that similar tables share compiled code and a field in time is quick."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sivi_numpyro.terms.matrices import Blocks, LongTiles, Matrix, Tiles, rows_by_level

# Past this many rows, compiling again costs less than padding.
_MAX_PADDED_ROWS = 2**15
# In a narrower design, a tile's product has too little work to repay its padding.
_NARROWEST_TILE = 16


def padded_rows(count: int) -> int:
    """The next size on a ladder that is coarse where rows cost little beside compiling."""
    if count > _MAX_PADDED_ROWS:
        return count
    rungs = (2, 3, 4) if count <= 2048 else (2, 2.5, 3.125, 4)
    base = 2 ** max(count.bit_length() - 2, 5)
    return next(int(base * rung) for rung in rungs if base * rung >= count)


def padded(
    designs: Sequence[Any], data: dict[str, Any], like: int
) -> tuple[Sequence[Matrix], dict[str, Any]]:
    """A model's arguments with the same likelihood, as long as those of a table of `like` rows if it can."""
    count = len(data["weights"])
    rows, wanted = np.arange(count), like if count < like <= _MAX_PADDED_ROWS else count
    wide = [one.level for one in designs if _is_wide(one)]
    if kind := _tiling(wide[0], wanted) if wide else None:
        rows = _in_tiles(wide[0], kind.rows)
        # Room for the most that tiles can add, so that the size does not depend on the rows of each level.
        wanted = (wanted // kind.rows + wide[0].max() + 1) * kind.rows
    elif padded_rows(wanted) == count:
        return designs, data
    rows = np.resize(rows, padded_rows(int(wanted)))
    designs, data = jax.tree.map(lambda array: array[rows], (designs, data))
    data["weights"] *= np.isin(np.arange(len(rows)), np.unique(rows, return_index=True)[1])
    return [kind(*one) if kind and _is_tiled(one, kind.rows) else one for one in designs], data


def tiled(design: Any) -> tuple[Matrix, Any]:
    """A design that is quicker to multiply, and the rows of its product that are those of `design`."""
    if not _is_wide(design) or not (kind := _tiling(design.level, len(design.level))):
        return design, slice(None)
    rows = _in_tiles(design.level, kind.rows)
    return kind(*(array[rows] for array in design)), np.unique(rows, return_index=True)[1]


def _tiling(level: np.ndarray, count: int) -> type[Tiles] | None:
    """The tiles, if any, that pay for their padding in a table of `count` rows."""
    each = count / (level.max() + 1)
    return LongTiles if each >= 8 * LongTiles.rows else Tiles if each >= 2 * Tiles.rows else None


def _is_wide(design: Matrix) -> bool:
    return isinstance(design, Blocks) and design.values.shape[1] >= _NARROWEST_TILE


def _is_tiled(design: Any, size: int) -> bool:
    return _is_wide(design) and not np.ptp(design.level.reshape(-1, size), axis=1).any()


def _in_tiles(level: np.ndarray, size: int) -> np.ndarray:
    """The rows of each level in turn, repeated until they fill their last tile."""
    return np.concatenate(
        [np.resize(rows, len(rows) + -len(rows) % size) for _, rows in rows_by_level(level)]
    )
