"""Which areas touch."""

from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.gis.geometries import are_polygons
from sivi_numpyro.gis.optional import has_geometry, require

# Borders that were rounded or reprojected apart leave gaps; this share of a typical area's width is closed.
_GAP = 1e-4


def neighbours(areas: Any, label: str) -> dict[Any, list[Any]]:
    """Each area's neighbours: those that share a border or a corner with it. An island has none.

    Args:
        areas: A GeoDataFrame of polygons. An area may take several rows, such as one for each year.
        label: The column that names the areas.

    Returns:
        A dictionary for `SpatialGLMM(neighbours=...)`. Edit it first to add a bridge or a ferry.
    """
    shapely = require("shapely")
    if not has_geometry(areas) or not are_polygons(areas):
        raise ValueError("neighbours can be found only for a GeoDataFrame of polygons")
    if label not in areas.columns:
        raise ValueError(f"the polygons have no column {label!r}; they have {list(areas.columns)}")
    codes, labels = pd.factorize(areas[label])
    shapes = areas.geometry.to_numpy()
    rows = pd.DataFrame({"code": codes, "shape": shapely.to_wkb(shapes)})
    kept = (codes >= 0) & (shapely.area(shapes) > 0) & ~rows.duplicated().to_numpy()
    codes, shapes, names = codes[kept], shapes[kept], labels.tolist()
    if len(lacking := np.setdiff1d(range(len(names)), codes)):
        raise ValueError(f"{label} {names[lacking[0]]!r} has no polygon, so its neighbours are unknown")
    gap = _GAP * np.sqrt(np.median(shapely.area(shapes)))
    pairs = codes[shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=gap)]
    graph: dict[Any, list[Any]] = {name: [] for name in names}
    for first, second in np.unique(pairs[:, pairs[0] != pairs[1]], axis=1).T:
        graph[names[first]].append(names[second])
    if not any(graph.values()):
        raise ValueError("no two polygons touch; give the neighbours as a table of pairs")
    return graph
