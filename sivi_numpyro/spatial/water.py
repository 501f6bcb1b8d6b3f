"""The region that a field stays within. It is called water here, and all else land, whatever they are."""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sivi_numpyro.gis.optional import require

# Land thinner than this share of the survey's extent is a rounding error, as between two adjoining polygons.
_SLIVER = 1e-6
# GEOS builds the index of a prepared geometry on first use, which two threads must not do at once.
_ONE_AT_A_TIME = threading.Lock()


def packed(shape: Any) -> np.ndarray:
    """A geometry as bytes that a saved fit can hold."""
    return np.frombuffer(require("shapely").to_wkb(shape), np.uint8)


def unpacked(array: np.ndarray) -> Any:
    return require("shapely").from_wkb(array.tobytes())


@dataclass(frozen=True, eq=False)
class Water:
    """Polygons on a plane whose unit is the survey's extent. `outline` is their `packed` form."""

    outline: np.ndarray

    @classmethod
    def of(cls, shape: Any) -> "Water":
        return cls(packed(shape.buffer(_SLIVER, join_style="bevel")))

    @cached_property
    def shape(self) -> Any:
        require("shapely").prepare(shape := unpacked(self.outline))
        return shape

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """`points` (n, 2), with those on land moved to the nearest shore."""
        shapely, points = require("shapely"), points.copy()
        with _ONE_AT_A_TIME:
            dry = ~shapely.intersects_xy(self.shape, *points.T) & np.isfinite(points).all(axis=1)
            lines = shapely.shortest_line(self.shape, shapely.points(points[dry]))
        points[dry] = shapely.get_coordinates(lines)[::2]
        return points


def pieces_in_cells(shape: Any, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The connected pieces of `shape` in unit squares with the lower left corners `cells` (C, 2).

    Returns:
        Each piece's cell, ascending, its polygon, and whether it fills the cell; all of shape (P,).
    """
    shapely = require("shapely")
    shapely.prepare(shape)
    shapes = shapely.box(*cells.T, *(cells + 1).T)
    is_wet = shapely.intersects(shape, shapes)
    is_full = is_wet & shapely.contains_properly(shape, shapes)
    on_shore = is_wet & ~is_full
    # A cell is cut from its row, which has few of the vertices.
    rows, row = np.unique(cells[on_shore, 1], return_inverse=True)
    strips = shapely.intersection(
        shape, shapely.box(cells.min() - 1, rows - 0.1, cells.max() + 2, rows + 1.1)
    )
    shapes[on_shore] = shapely.intersection(strips[row], shapes[on_shore])
    pieces, cell = shapely.get_parts(np.where(is_wet, shapes, np.array(None)), return_index=True)
    kept = shapely.area(pieces) > 0
    return cell[kept], pieces[kept], is_full[cell[kept]]
