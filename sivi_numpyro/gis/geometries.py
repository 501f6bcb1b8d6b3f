"""Between a column of geometries and sites."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.gis.crs import move, parse, turn
from sivi_numpyro.gis.optional import has_geometry, require
from sivi_numpyro.validation import warn

_WKT = re.compile(
    r"\s*(SRID=\d+;)?((MULTI)?(POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION)[ ZM]*(\(|EMPTY)", re.I
)
_NO_SHAPE = ("", "na", "nan", "none", "null")
# An edge that spans more than this share of all longitudes goes the short way, across the date line.
_LONGEST_EDGE = 0.75


def are_polygons(data: Any) -> bool:
    """Whether any geometry of a GeoDataFrame or GeoSeries has an area."""
    return bool((require("shapely").get_dimensions(data.geometry.to_numpy()) == 2).any())


def with_points(table: Any, coords: Sequence[str], crs: Any) -> Any:
    """`table` as a GeoDataFrame of the points in two of its columns, with none where either is missing."""
    geopandas, xy = require("geopandas"), table[list(coords)].to_numpy(float, na_value=np.nan)
    points = np.where(np.isfinite(xy).all(axis=1), require("shapely").points(xy), np.array(None))
    return geopandas.GeoDataFrame(table.assign(geometry=points), geometry="geometry").set_crs(parse(crs))


def wkt_column(table: pd.DataFrame) -> Any:
    """The column that holds geometries as text, polygons if there is a choice; None if none does."""
    kinds = {}
    for name, column in table.items():
        if column.dtype.kind not in "iufbmM":
            cells = (
                cell for cell in column if isinstance(cell, str) and cell.strip().lower() not in _NO_SHAPE
            )
            if found := _WKT.match(next(cells, "")):
                kinds[name] = found[2].upper()
    names = [name for name in kinds if "POLYGON" in kinds[name]] or list(kinds)
    if len(names) > 1:
        raise ValueError(
            f"several columns hold geometries, such as {table[names[0]].iloc[0]!s:.30}; keep one"
        )
    return names[0] if names else None


def from_wkt(column: pd.Series) -> Any:
    """A GeoSeries from well-known text. It has a CRS if the text names one, as in "SRID=27700;POINT..."."""
    text = column.astype(object).where(column.notna(), "").astype(str).str.strip()
    codes = text.str.extract(r"^SRID=(\d+);", flags=re.I)[0].dropna().unique().tolist()
    if len(codes) > 1:
        raise ValueError(f"its geometries are in several systems, such as SRID {codes[0]} and {codes[1]}")
    text, given = text.str.replace(r"(?i)^SRID=\d+;", "", regex=True), ~text.str.lower().isin(_NO_SHAPE)
    shapes = require("shapely").from_wkt(text.to_numpy(object), on_invalid="ignore")
    if (bad := given.to_numpy(bool) & pd.isna(shapes)).any():
        at = bad.argmax()
        cut = ", probably since a spreadsheet cut it short" if 32_000 < len(text.iloc[at]) <= 32_767 else ""
        raise ValueError(
            f"{text.iloc[at]:.40}... on {column.index.name or 'row'} {column.index[at]} is not valid WKT{cut}"
        )
    crs = parse(f"EPSG:{codes[0]}") if codes and int(codes[0]) else None
    return require("geopandas").GeoSeries(shapes, column.index, crs=crs)


def with_wkt(table: Any) -> Any:
    """A plain frame with a column of WKT as a GeoDataFrame. Anything else is returned as it is."""
    if has_geometry(table) or not isinstance(table, pd.DataFrame) or (name := wkt_column(table)) is None:
        return table
    table = table.copy()
    table[name] = from_wkt(table[name]).array
    return require("geopandas").GeoDataFrame(table, geometry=name)


def centres(data: Any) -> tuple[np.ndarray, np.ndarray]:
    """x and y, each (n,), of points, or of the centroids of other geometries. NaN where there is none."""
    shapely = require("shapely")
    shapes = across_date_line(data.geometry.to_numpy(), turn(data.crs))
    x, y = shapely.bounds(shapely.centroid(shapes))[:, :2].T
    return x, y


def sites_in(crs: Any, sites: Any, what: str = "the sites' table") -> tuple[np.ndarray, np.ndarray]:
    """x and y, each (n,), in `crs`: of a GeoDataFrame's `centres`, or of two columns that are in it."""
    if not has_geometry(sites):
        if not isinstance(sites, pd.DataFrame) or sites.shape[1] != 2:
            raise ValueError("sites must be a GeoDataFrame, or a frame of just the two coordinate columns")
        x, y = sites.to_numpy(float, na_value=np.nan).T
        return x, y
    if (several := _are_several_points(sites.geometry.to_numpy())).any():
        warn(
            f"{several.sum()} of {len(sites)} rows hold several points, and are placed at their centroid; "
            f"the first is row {sites.index[several.argmax()]}. explode() gives each point a row."
        )
    return move(*centres(sites), sites.crs, crs, what)


def single_points(data: Any) -> Any:
    """The geometries of `data`, with a row for each point of a multipoint."""
    shapely, shapes = require("shapely"), data.geometry.to_numpy()
    several = _are_several_points(shapes)
    points = shapely.points(shapely.get_coordinates(shapes[several]))
    return require("geopandas").GeoSeries(np.r_[shapes[~several], points], crs=data.crs)


def _are_several_points(shapes: np.ndarray) -> np.ndarray:
    shapely = require("shapely")
    return (shapely.get_dimensions(shapes) == 0) & (shapely.get_num_coordinates(shapes) > 1)


def across_date_line(shapes: np.ndarray, circle: float | None, *, together: bool = False) -> np.ndarray:
    """Geometries (n,), with any that the date line cuts or crosses in one piece, running on past 180°.

    Args:
        circle: A full turn in the coordinates' unit. None, for projected ones, changes nothing.
        together: Whether to bring all the geometries to the same side as well.
    """
    shapely = require("shapely")
    if circle is None:
        return shapes
    west, _, east, _ = shapely.bounds(shapes).T
    picked = np.flatnonzero(np.isfinite(west) if together else east - west > circle / 2)
    if not len(picked):
        return shapes
    parts, owner = shapely.get_parts(shapes[picked], return_index=True)
    xy, part = shapely.get_coordinates(parts, return_index=True)
    x, jumps = pd.Series(xy[:, 0]), np.diff(xy[:, 0], prepend=xy[0, 0])
    # An edge of exactly one turn is the side of a band around the globe.
    crosses = (abs(jumps) > _LONGEST_EDGE * circle) & (abs(abs(jumps) - circle) > 1e-9 * circle)
    crosses &= np.diff(part, prepend=-1) == 0

    def span(values: pd.Series, groups: np.ndarray) -> pd.Series:
        return values.groupby(groups).transform("max") - values.groupby(groups).transform("min")

    joined = x - circle * pd.Series(crosses * np.sign(jumps)).groupby(part).cumsum()
    # A ring about a pole would not close.
    x = joined.where(span(joined, part) < circle / 2, x)
    middle, groups = x.groupby(part).transform("mean"), np.zeros_like(part) if together else owner[part]
    for start in (0, -circle / 2):
        moved = x - circle * np.floor((middle - start) / circle)
        x = moved.where(span(moved, groups) < span(x, groups) - circle / 360, x)
    x += circle * (x.groupby(groups).transform("min") < -circle / 2 - 1e-6)
    shapes = shapes.copy()
    shapes[picked] = shapely.transform(shapes[picked], lambda _: np.column_stack([x, xy[:, 1]]))
    return shapes
