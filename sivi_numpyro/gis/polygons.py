"""Which areas touch."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sivi_numpyro.gis.crs import turn
from sivi_numpyro.gis.geometries import across_date_line, are_polygons, with_wkt
from sivi_numpyro.gis.optional import has_geometry, require
from sivi_numpyro.validation import require_positive, warn

# Borders that were rounded or reprojected apart leave gaps; this share of a typical area's width is closed.
_GAP = 1e-4
# A sliver is at most this share of a typical area's width, and this many times longer than it is wide.
_SLIVER_WIDTH, _SLIVER_LENGTH = 0.02, 30


def neighbours(areas: Any, label: str, *, snap: float | None = None) -> dict[Any, list[Any]]:
    """Each area's neighbours: those that share a border or a corner with it. An island has none.

    Args:
        areas: A GeoDataFrame of polygons, or a frame with a column of them as WKT. An area may take several
            rows, such as one for each year.
        label: The column or index that names the areas. The table to fit may call it something else.
        snap: Polygons this close are neighbours, in the unit of their coordinates. The default is a
            ten-thousandth of a typical area's width, with a warning if wider slivers cut some areas off.

    Returns:
        A dictionary for `SpatialGLMM(neighbours=...)`. Edit it first to add a bridge or a ferry.
    """
    borders = Borders(areas, label)
    pairs = borders.pairs(None if snap is None else require_positive("snap", snap))
    advice = borders.slivers(pairs) if snap is None else ""
    if not len(pairs):
        raise ValueError(advice or "no two polygons touch; give the neighbours as a table of pairs")
    if advice:
        warn(advice)
    graph: dict[Any, list[Any]] = {name: [] for name in borders.names}
    for first, second in pairs:
        graph[borders.names[first]].append(borders.names[second])
    return graph


class Borders:
    """The polygons of some areas, whose labels are `names`."""

    def __init__(self, areas: Any, label: str) -> None:
        shapely, areas = require("shapely"), with_wkt(areas)
        if not has_geometry(areas) or not are_polygons(areas):
            raise ValueError("neighbours can be found only for a GeoDataFrame of polygons")
        own = list(getattr(areas, "columns", ()))
        if label not in own and label not in areas.index.names:
            raise ValueError(
                f"the polygons have no column {label!r}; they have {own}. If their key has another name, "
                "pass sn.gis.neighbours(polygons, that_name)"
            )
        codes, labels = pd.factorize(areas[label] if label in own else areas.index.get_level_values(label))
        circle = turn(areas.crs)
        shapes = across_date_line(areas.geometry.to_numpy(), circle)
        rows = pd.DataFrame({"code": codes, "shape": shapely.to_wkb(shapes)})
        kept = (codes >= 0) & (shapely.area(shapes) > 0) & ~rows.duplicated().to_numpy()
        codes, shapes, self.names = codes[kept], shapes[kept], labels.tolist()
        if len(lacking := np.setdiff1d(range(len(self.names)), codes)):
            raise ValueError(
                f"{label} {self.names[lacking[0]]!r} has no polygon, so its neighbours are unknown"
            )
        self._label, self._width = label, np.sqrt(np.median(shapely.area(shapes)))
        if circle is not None:
            # Copies, one turn further east, meet their neighbours across the date line.
            west, _, east, _ = shapely.bounds(shapes).T
            meet = west + circle <= east.max() + self._width
            copies = shapely.transform(shapes[meet], lambda xy: xy + [circle, 0])
            codes, shapes = np.r_[codes, codes[meet]], np.r_[shapes, copies]
        self._codes, self._shapes, self._tree = codes, shapes, shapely.STRtree(shapes)

    def pairs(self, snap: float | None = None) -> np.ndarray:
        """The positions (m, 2) among `names` of areas that touch, in both orders."""
        near = self._tree.query(self._shapes, predicate="dwithin", distance=snap or _GAP * self._width)
        pairs = self._codes[near].T
        return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)

    def slivers(self, pairs: np.ndarray) -> str:
        """What to say if long, thin gaps cut the graph of `pairs` into pieces; otherwise empty."""
        shapely, size = require("shapely"), len(self.names)
        count, piece = connected_components(csr_array((np.ones(len(pairs)), pairs.T), (size, size)), False)
        largest, widest = np.bincount(piece).argmax(), _SLIVER_WIDTH * self._width
        outer = np.flatnonzero(piece[self._codes] != largest)
        first, second = self._tree.query(self._shapes[outer], predicate="dwithin", distance=widest)
        first = outer[first]
        apart = piece[self._codes[first]] != piece[self._codes[second]]
        first, one, other = first[apart], self._shapes[first[apart]], self._shapes[second[apart]]
        gaps = shapely.distance(one, other)
        beside = shapely.intersection(shapely.boundary(one), shapely.buffer(other, 2 * gaps, quad_segs=2))
        if not (is_sliver := shapely.length(beside) > _SLIVER_LENGTH * gaps).any():
            return ""
        gap, islands = gaps[is_sliver].max(), int((np.bincount(piece) == 1).sum())
        example = f"{self._label} {self.names[self._codes[first[is_sliver][0]]]!r}"
        return (
            f"Slivers up to {gap:.2g} wide cut some polygons off from their neighbours, such as {example}. "
            f"The graph has {count} components, {islands} of them islands. Close the gaps with "
            f"sn.gis.neighbours(..., snap={2 * gap:.2g}), or --snap {2 * gap:.2g} on the command line."
        )
