"""A point pattern as counts in cells, for a log-Gaussian Cox process."""

import os
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis import domains
from sivi_numpyro.gis.axes import Axis
from sivi_numpyro.gis.geometries import single_points, sites_in
from sivi_numpyro.gis.optional import has_geometry, require
from sivi_numpyro.gis.raster_files import read_raster
from sivi_numpyro.gis.rasters import CELL_AREA, Raster
from sivi_numpyro.validation import require_count, warn

# A smaller share of a cell than this is rounding error along the window's edge.
_SLIVER = 1e-9
# Each becomes a polygon, which takes far more memory than its numbers.
_CELLS_AT_ONCE = 100_000


def count(raster: Any, sites: Any, *, window: Any = None, coarsen: int = 1) -> pd.DataFrame:
    """Count points, such as nests or cases, in a raster's cells, for a Poisson model of their density.

    Args:
        raster, sites: As in `sample`, or the path of a GeoTIFF. Each point of a multipoint counts.
        window: The polygons that were searched, in any CRS, or with none in that of `sites`. By default,
            every cell with data.
        coarsen: Merges this many cells along each axis. A band gets its mean over the part that was
            searched, or its majority if it holds named categories.

    Returns:
        A frame of the same kind as `sites`, with a row for each cell that has data and was searched: its
        centre, bands, the `cell_area` that was searched, in the unit of `grid`, and `count`.
    """
    require_count("coarsen", coarsen)
    source = Raster(read_raster(raster) if isinstance(raster, str | os.PathLike) else raster)
    source.data = source.data[source.bands].isel(source.one_layer()).transpose(source.y, source.x)
    sites = single_points(sites) if has_geometry(sites) else sites
    (cells, like), (x, y) = source.cells([*source.bands, CELL_AREA]), sites_in(source.crs, sites)
    row, column, is_counted = source.holding(x, y)
    total, crs = len(sites), source.crs or getattr(sites, "crs", None)
    if window is not None:
        shape = _outline(window, source, getattr(sites, "crs", None) or crs, crs)
        shares = _searched(shape, source, *np.divmod(cells.index.to_numpy(), like.shape[1]))
        cells = cells.assign(**{CELL_AREA: cells[CELL_AREA] * shares})[shares > _SLIVER]
        is_inside = require("shapely").intersects_xy(shape, source.axes[0].around(x), y)
        if not is_inside.any():
            raise ValueError("no site lies within the window; check their CRS and axis order")
        if not is_inside.all():
            warn(f"{(~is_inside).sum()} of {total} sites lie outside the window, and are not counted.")
        is_counted, total = is_counted & is_inside, is_inside.sum()
    counts = np.bincount((row * like.shape[1] + column)[is_counted], minlength=like.size)[cells.index]
    if not counts.any():
        raise ValueError("no site lies on a cell of the raster that has data; check their CRS and axis order")
    if lost := total - counts.sum():
        warn(f"{lost} of {len(sites)} sites lie on no cell that has data, and are not counted.")
    cells = cells.assign(count=counts)
    if coarsen > 1:
        cells = _coarsened(cells, source, coarsen)
    x, y = cells.pop(source.x), cells.pop(source.y)
    if not has_geometry(sites):
        return cells.assign(**dict(zip(sites.columns, (x, y), strict=True)))
    geopandas = require("geopandas")
    return geopandas.GeoDataFrame(cells, geometry=geopandas.points_from_xy(x, y), crs=crs)


def _outline(window: Any, source: Raster, assumed: Any, crs: Any) -> Any:
    """The window as one prepared geometry in `crs`. If it has no CRS of its own, it is in `assumed`."""
    shapely, middle = require("shapely"), np.array([np.median(axis.borders) for axis in source.axes])
    try:
        own, shape = domains.as_plain(window)
        domain = own or systems.as_text(systems.parse(assumed)), shape
        shape = domains.on_plane(domain, systems.as_text(systems.parse(crs)), False, middle, np.asarray)
    except ValueError as error:
        raise ValueError(str(error).replace("domain", "window")) from None
    if turn := systems.turn(source.crs):
        # The raster may count its longitudes from another meridian.
        shape = shapely.union_all(
            [shapely.transform(shape, lambda xy, k=k: xy + (k * turn, 0)) for k in (-1, 0, 1)]
        )
    shapely.prepare(shape)
    return shape


def _searched(shape: Any, source: Raster, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The share of each cell that lies within `shape`; all three arrays have shape (n,)."""
    shapely, shares = require("shapely"), np.zeros(len(row))
    (west, east), (south, north) = source.axes[0].borders[:, column], source.axes[1].borders[:, row]
    for some in np.array_split(np.arange(len(row)), len(row) // _CELLS_AT_ONCE + 1):
        boxes = shapely.box(west[some], south[some], east[some], north[some])
        shares[some] = is_whole = shapely.contains(shape, boxes)
        is_cut = ~is_whole & shapely.intersects(shape, boxes)
        cut = boxes[is_cut]
        shares[some[is_cut]] = shapely.area(shapely.intersection(shape, cut)) / shapely.area(cut)
    covered = shares @ ((east - west) * (north - south)) / shape.area * (3 if systems.turn(source.crs) else 1)
    if 0 < covered < 0.99:
        warn(f"The raster has no data in {1 - covered:.0%} of the window, which is left out.")
    return shares


def _coarsened(cells: pd.DataFrame, source: Raster, factor: int) -> pd.DataFrame:
    """The cells merged into blocks of `factor` by `factor`, indexed by their flat positions."""
    x, y = (_block_centres(axis, factor) for axis in source.axes)
    row, column = np.divmod(cells.index.to_numpy(), len(source.axes[0].widths))
    block = pd.Series(row // factor * len(x) + column // factor, cells.index, name="cell")
    area = cells[CELL_AREA]
    merged = cells[[CELL_AREA, "count"]].groupby(block).sum()
    for name in (name for name in source.bands if name not in merged):
        if cells[name].dtype.kind in "iufb":
            known = area.where(cells[name].notna())
            merged[name] = (cells[name] * known).groupby(block).sum() / known.groupby(block).sum()
        else:
            areas = area.groupby([block, cells[name]]).sum().sort_values(kind="stable")
            merged[name] = areas.reset_index(level=1).groupby(level=0)[name].last()
    row, column = np.divmod(merged.index.to_numpy(), len(x))
    return merged.assign(**{source.x: x[column], source.y: y[row]})[cells.columns]


def _block_centres(axis: Axis, factor: int) -> np.ndarray:
    """Of each run of `factor` cells. The last is filled up, so that a regular grid stays one."""
    centres = axis.borders.mean(axis=0)
    step = centres[-1] - centres[-2] if len(centres) > 1 else 0
    beyond = centres[-1] + step * np.arange(1, -len(centres) % factor + 1)
    return np.append(centres, beyond).reshape(-1, factor).mean(axis=1)
