"""Between GeoDataFrames and rasters, and the plain tables that regressions read and return."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis.geometries import sites_of
from sivi_numpyro.gis.optional import has_geometry, is_raster, require
from sivi_numpyro.gis.rasters import CELL_AREA, Raster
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
            raster = self._with_bands(data, columns)
            raster.drop_unread_layers(columns)
            return self._placing(raster, columns)(raster.cells(columns)[0])
        if has_geometry(data) and data.ndim == 1:
            data = data.to_frame("geometry")
        if self.coords is None or not set(self.coords) & set(columns) or self._has_coords(data):
            return data
        if has_geometry(data):
            return self._assigned(data, *systems.move(*sites_of(data), data.crs, self.crs, "the table"))
        if self.coords == FROM_GEOMETRY:
            raise ValueError(
                "the fit took its sites from geometries, so it needs a GeoDataFrame or a raster; make one "
                "with geopandas.points_from_xy"
            )
        return data

    def with_geometry(self, data: Any, result: pd.DataFrame) -> pd.DataFrame:
        """`result` with the geometry of `data`, unless the sites came from its columns."""
        if not has_geometry(data) or self._has_coords(data):
            return result
        return require("geopandas").GeoDataFrame(result, geometry=data.geometry.array)

    def on_raster(
        self, data: Any, compute: Callable[[pd.DataFrame], pd.DataFrame], columns: Collection[str]
    ) -> Any:
        """A Dataset of what `compute` makes of the cells of the raster `data`, which must have `columns`."""
        raster = self._with_bands(data, columns)
        placed = self._placing(raster, columns)
        return raster.apply(lambda cells: compute(placed(cells)), columns)

    def _has_coords(self, data: Any) -> bool:
        return self.coords is not None and set(self.coords) <= set(getattr(data, "columns", ()))

    def _assigned(self, table: Any, x: np.ndarray, y: np.ndarray) -> pd.DataFrame:
        return table.assign(**dict(zip(self.coords or (), (x, y), strict=True)))

    def _placing(self, raster: Raster, columns: Collection[str]) -> Callable[[pd.DataFrame], pd.DataFrame]:
        """What gives the fit's coordinates to any of the raster's cells."""
        coords = set(self.coords or ())
        if not coords & set(columns) or coords <= set(raster.bands):
            return lambda cells: cells
        move = raster.mover(self.crs)
        return lambda cells: self._assigned(cells, *move(*cells[[raster.x, raster.y]].to_numpy(float).T))

    def _with_bands(self, data: Any, columns: Collection[str]) -> Raster:
        raster = Raster(data, self.coded)
        unlabelled = set(raster.data.dims) - set(raster.data.coords)
        raster.data = raster.data.assign_coords({dim: raster.data[dim] for dim in unlabelled & set(columns)})
        known = {*raster.data.variables, *(self.coords or ()), CELL_AREA}
        lacking = [name for name in columns if name not in known]
        if len(lacking) == 1 and raster.bands == ["band_1"]:
            warn(f"The raster's one band is taken to be {lacking[0]}.")
            raster.data, raster.bands = raster.data.rename(band_1=lacking[0]), lacking
        elif lacking:
            raise ValueError(
                f"the raster has no {lacking[0]!r}; its bands are {raster.bands}. Rename one, or give a "
                f"constant with assign_coords({lacking[0]}=...)"
            )
        return raster
