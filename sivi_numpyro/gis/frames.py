"""Between GeoDataFrames and rasters, and the plain tables that regressions read and return.

Every table and raster goes in and out here. `Siting` asks `geometries.py` for a GeoDataFrame's sites, or
`rasters.py` for a raster's cells, and `crs.py` moves either into the fit's system.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis.geometries import sites_in
from sivi_numpyro.gis.optional import has_geometry, is_raster, require
from sivi_numpyro.gis.rasters import Raster
from sivi_numpyro.validation import warn

# The coordinate columns of a fit whose sites came from geometries.
FROM_GEOMETRY = ("geometry.x", "geometry.y")


def crs_to_fit_in(frame: Any) -> str | None:
    """The CRS of a GeoDataFrame, as text. Its lack is a warning, since degrees would pass for a flat map."""
    crs = systems.parse(frame.crs)
    if crs is None:
        warn(
            "The geometries have no CRS, so their coordinates are taken for distances on a flat map, which "
            f"is wrong for degrees; {systems.HOW_TO_SET}."
        )
        return None
    return systems.as_text(crs) if systems.turn(crs) in (None, 360) else systems.LONLAT


@dataclass(frozen=True)
class Siting:
    """The coordinate columns that a fit reads, if any, and their CRS, if known. `coded` is as in `Raster`."""

    coords: tuple[str, str] | None
    crs: str | None
    coded: Collection[str] = ()

    def table(self, data: Any, columns: Collection[str]) -> Any:
        """`data` with the coordinates, if they are among `columns`. Columns that it has win over geometry."""
        if is_raster(data):
            raster, placed = self._raster(data, columns)
            raster.drop_unread_layers(columns)
            return placed(raster.cells(columns)[0])
        if has_geometry(data) and data.ndim == 1:
            data = data.to_frame("geometry")
        if self.coords is None or not set(self.coords) & set(columns) or self.has_coords(data):
            return data
        if has_geometry(data):
            return self._assigned(data, *sites_in(self.crs, data, "the table"))
        if self.coords == FROM_GEOMETRY:
            raise ValueError(
                "the fit took its sites from geometries, so it needs a GeoDataFrame or a raster; make one "
                "with geopandas.points_from_xy"
            )
        return data

    def apply(self, data: Any, compute: Callable[[Any], pd.DataFrame], columns: Collection[str]) -> Any:
        """What `compute` makes of the `table`, as the same kind of thing as `data`.

        A raster gives a Dataset. A GeoDataFrame keeps its geometry, unless the sites came from its columns.
        """
        if is_raster(data):
            raster, placed = self._raster(data, columns)
            return raster.apply(lambda cells: compute(placed(cells)), columns)
        result = compute(self.table(data, columns))
        if not has_geometry(data) or self.has_coords(data):
            return result
        return require("geopandas").GeoDataFrame(result, geometry=data.geometry.array)

    def has_coords(self, data: Any) -> bool:
        """Whether `data` has both coordinate columns."""
        return self.coords is not None and set(self.coords) <= set(getattr(data, "columns", ()))

    def _assigned(self, table: Any, x: np.ndarray, y: np.ndarray) -> pd.DataFrame:
        return table.assign(**dict(zip(self.coords or (), (x, y), strict=True)))

    def _raster(self, data: Any, columns: Collection[str]) -> tuple[Raster, Callable[[Any], pd.DataFrame]]:
        """The raster, and what gives the fit's coordinates to any of its cells."""
        raster, coords = Raster(data, self.coded), set(self.coords or ())
        raster.require([name for name in columns if name not in coords])
        if not coords & set(columns) or coords <= set(raster.bands):
            return raster, lambda cells: cells
        move, axes = raster.mover(self.crs), [raster.x, raster.y]
        return raster, lambda cells: self._assigned(cells, *move(*cells[axes].to_numpy(float).T))
