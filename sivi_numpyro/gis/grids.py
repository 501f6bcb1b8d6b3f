"""Regular grids to predict on."""

from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis.axes import in_one_piece
from sivi_numpyro.gis.geometries import across_date_line, are_polygons
from sivi_numpyro.gis.optional import has_geometry, require
from sivi_numpyro.validation import require_positive

# More than this usually means a cell size in another unit than the coordinates.
MAX_CELLS = 10_000_000
# Enough for a map, at about 100 cells each way.
_DEFAULT_CELLS = 10_000


def grid(region: Any, cell_size: float | None = None) -> pd.DataFrame:
    """The centres of square cells inside an outline, or over the convex hull of a survey's sites.

    Args:
        region: A GeoDataFrame or GeoSeries of polygons or points, or a plain frame of two coordinate columns.
        cell_size: In the unit of the coordinates. By default about 10,000 cells cover the region.

    Returns:
        A frame of the same kind, with each `cell_area` as a weight for totals: in square kilometres if
        the region has a CRS, and otherwise in the coordinates' unit squared.
    """
    shapely, crs = require("shapely"), None
    if has_geometry(region):
        crs, shapes = systems.parse(region.crs), region.geometry.to_numpy()
        points = shapely.get_coordinates(shapes)
        if reason := systems.fault(crs, *points.T):
            raise ValueError(f"region: {reason}")
    elif isinstance(region, pd.DataFrame) and region.shape[1] == 2:
        points = region.dropna().to_numpy(float)
    else:
        raise ValueError("region must be a GeoDataFrame, or a frame of just the two coordinate columns")
    circle = systems.turn(crs)
    if has_geometry(region) and are_polygons(region):
        outline = shapely.union_all(shapely.make_valid(across_date_line(shapes, circle, together=True)))
    else:
        if circle is not None:
            points[:, 0] = in_one_piece(points[:, 0], circle)
        outline = shapely.multipoints(points).convex_hull if len(points) else shapely.Polygon()
    if not outline.area > 0:
        raise ValueError("region covers no area: it needs a polygon, or three sites that are not in a line")
    default = np.sqrt(outline.area / _DEFAULT_CELLS)
    size = default if cell_size is None else require_positive("cell_size", cell_size)

    low, high = np.reshape(outline.bounds, (2, 2))
    counts = np.ceil((high - low) / size)
    if counts.prod() > MAX_CELLS:
        raise ValueError(
            f"cell_size {size:g} gives {counts.prod():,.0f} cells over the region's bounds, and the limit is "
            f"{MAX_CELLS:,}; it is in the unit of the coordinates"
        )
    axes = (
        (a + b) / 2 + size * (np.arange(n) - (n - 1) / 2) for a, b, n in zip(low, high, counts, strict=True)
    )
    x, y = (axis.ravel() for axis in np.meshgrid(*axes))
    shapely.prepare(outline)
    inside = shapely.intersects_xy(outline, x, y)
    if not inside.any():
        raise ValueError(f"cell_size {size:g} is so large that no cell's centre lies in the region")
    x, y = x[inside], y[inside]
    if not has_geometry(region):
        return pd.DataFrame(dict(zip(region.columns, (x, y), strict=True))).assign(cell_area=size**2)
    geopandas, areas = require("geopandas"), systems.ground_areas(crs, x, y, size**2)
    return geopandas.GeoDataFrame({"cell_area": areas}, geometry=geopandas.points_from_xy(x, y), crs=crs)
