"""Between a column of geometries and sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sivi_numpyro.gis.crs import parse
from sivi_numpyro.gis.optional import require


def are_polygons(data: Any) -> bool:
    """Whether any geometry of a GeoDataFrame or GeoSeries has an area."""
    return bool((require("shapely").get_dimensions(data.geometry.to_numpy()) == 2).any())


def with_points(table: Any, coords: Sequence[str], crs: Any) -> Any:
    """`table` as a GeoDataFrame of the points in two of its columns, with none where either is missing."""
    geopandas, xy = require("geopandas"), table[list(coords)].to_numpy(float, na_value=np.nan)
    points = np.where(np.isfinite(xy).all(axis=1), require("shapely").points(xy), np.array(None))
    return geopandas.GeoDataFrame(table.assign(geometry=points), geometry="geometry").set_crs(parse(crs))


def centres(data: Any) -> tuple[np.ndarray, np.ndarray]:
    """x and y, each (n,), of points, or of the centroids of other geometries. NaN where there is none."""
    shapely = require("shapely")
    shapes = data.geometry.to_numpy()
    if data.crs is not None and data.crs.is_geographic:
        # A shape that is cut at the date line would have its centroid on the far side of the globe.
        west, _, east, _ = shapely.bounds(shapes).T
        cut = (east - west > 180) & (west >= -180) & (east <= 180)
        shapes = shapes.copy()
        shapes[cut] = shapely.transform(shapes[cut], lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))
    x, y = shapely.bounds(shapely.centroid(shapes))[:, :2].T
    return x, y
