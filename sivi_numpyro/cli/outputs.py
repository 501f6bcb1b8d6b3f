"""Results with the places that they belong to, as tables, GIS files and maps."""

import textwrap
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.cli import inputs
from sivi_numpyro.cli.tables import TABLE_SUFFIXES, write_table
from sivi_numpyro.diagnostics import plots
from sivi_numpyro.diagnostics.grids import as_raster
from sivi_numpyro.diagnostics.maps import combined
from sivi_numpyro.files import atomic_path, check_writable
from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis.axes import in_one_piece
from sivi_numpyro.gis.frames import FROM_GEOMETRY, Siting
from sivi_numpyro.gis.geometries import are_polygons, centres, with_points
from sivi_numpyro.gis.optional import has_geometry, is_raster, require
from sivi_numpyro.gis.raster_files import write_raster
from sivi_numpyro.gis.rasters import Raster
from sivi_numpyro.gis.vector_files import write_vector
from sivi_numpyro.validation import warn

PICTURE, GEOTIFF = (".png",), (".tif", ".tiff")
PLACED = (*TABLE_SUFFIXES, ".gpkg", *GEOTIFF)


def check(options: Namespace, **formats: tuple[str, ...]) -> None:
    """Refuse now an output that could not be written later, or that is among the inputs.

    `formats` has the suffixes that each option's file may have.
    """
    for option, suffixes in formats.items():
        if (path := getattr(options, option)) is None:
            continue
        check_writable(path, keep=inputs.paths(options))
        if not path.lower().endswith(suffixes):
            raise ValueError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
        if path.lower().endswith((".gpkg", *GEOTIFF)):
            require("geopandas")


@dataclass(frozen=True)
class Results:
    """Some statistics for each row of a table or cell of a raster.

    Attributes:
        table: The input's columns, and then `statistics`.
        places: A GeoSeries, a frame of two coordinates in `crs`, or None.
        by: The columns that tell apart the rows at one place.
        raster: The results as a Dataset, if the input was one.
    """

    table: pd.DataFrame
    statistics: list[str]
    places: Any
    crs: Any
    by: Sequence[str] = ()
    raster: Any = None

    @classmethod
    def of(cls, rows: Any, values: Any, siting: Siting, by: Sequence[str] = ()) -> "Results":
        """From the input of `predict` or `effect` and its result."""
        if is_raster(values):
            raster = Raster(values)
            table = raster.cells([*values.dims, *raster.bands])[0]
            by = [name for name in by if name in table]
            return cls(table, raster.bands, table[[raster.x, raster.y]], raster.crs, by, values)
        table, statistics = pd.DataFrame(rows), [name for name in values if name != "geometry"]
        places, crs = None, siting.crs
        if has_geometry(rows):
            table, places, crs = table.drop(columns=rows.geometry.name), rows.geometry, rows.crs
        elif siting.coords and siting.has_coords(table):
            places = table[list(siting.coords)].astype(float)
        for name in table.columns.intersection(statistics):
            new_name = f"input_{name}"
            while new_name in table:
                new_name = f"input_{new_name}"
            table = table.rename(columns={name: new_name})
        table = table.assign(**{name: values[name].to_numpy() for name in statistics})
        return cls(table, statistics, places, crs, by)

    def save(self, path: str) -> None:
        """Write the format that the name asks for."""
        name, is_gis = path.lower(), has_geometry(self.places)
        if name.endswith(GEOTIFF):
            write_raster(self._gridded() if self.raster is None else self.raster, path)
        elif name.endswith(".gpkg") or is_gis and name.endswith(".parquet"):
            places = self.known_places()
            shapes = places if is_gis else with_points(places, list(places), self.crs).geometry
            table = self.table.rename(columns={"geometry": "input_geometry"})
            write_vector(require("geopandas").GeoDataFrame(table, geometry=shapes.array), path)
        else:
            sites = dict(zip(FROM_GEOMETRY, centres(self.places), strict=True)) if is_gis else {}
            write_table(pd.concat([pd.DataFrame(sites, self.table.index), self.table], axis=1), path)

    def figure(self, title: str, **style: Any) -> Any:
        """Maps of the mean and the sd, or of the mean for each value of `by`."""
        known = self.table["mean"].notna().to_numpy()
        if not known.any():
            raise ValueError("no row has a prediction, so there is nothing to map")
        places = self.known_places()
        if not has_geometry(places):
            known = known & places.notna().all(axis=1).to_numpy()
        places, table = places[known], self.table[known]
        if self.by:
            style |= {"label": "Posterior mean"}
            axes = plots.facets(places, table["mean"], combined(table[list(self.by)]), crs=self.crs, **style)
        else:
            if has_geometry(places) and are_polygons(places) and places.to_wkb().duplicated().any():
                warn("the map shows only the last row of each polygon; use --by")
            axes = plots.maps(places, table["mean"], table["sd"], crs=self.crs, **style)
        if title:
            axes[0].figure.suptitle(textwrap.fill(title, 100))
        return axes[0].figure

    def known_places(self) -> Any:
        """`places`, or an error if there are none."""
        if self.places is None:
            raise ValueError("the rows have no coordinates or geometries; give --polygons or --coords")
        return self.places

    def _gridded(self) -> Any:
        places = self.known_places()
        sites = np.column_stack(centres(places)) if has_geometry(places) else places.to_numpy(float)
        placed = np.isfinite(sites).all(axis=1)
        sites, table = sites[placed], self.table[placed]
        layer, titles = np.zeros(len(sites), int), [None]
        if self.by:
            layer, titles = pd.factorize(combined(table[list(self.by)]), sort=True)
        if circle := systems.turn(systems.parse(self.crs)):
            sites[:, 0] = in_one_piece(sites[:, 0], circle)
        if pd.DataFrame(sites).assign(layer=layer).duplicated().any():
            raise ValueError("a GeoTIFF holds one value for each cell, but sites repeat; use --by")
        if (grid := as_raster(sites, np.zeros(len(sites)))) is None:
            raise ValueError("a GeoTIFF needs sites on a regular grid; use --grid, or write a GeoPackage")
        x, y = grid[:2]
        column, row = (
            np.rint((at - a[0]) / (a[1] - a[0])).astype(int) for a, at in zip((x, y), sites.T, strict=True)
        )
        bands = np.full((len(self.statistics), len(titles), len(y), len(x)), np.nan)
        # Rows with no value of `by` belong to no layer.
        kept = layer >= 0
        bands[:, layer[kept], row[kept], column[kept]] = table[self.statistics][kept].T
        variables = {
            name: (("layer", "y", "x"), band) for name, band in zip(self.statistics, bands, strict=True)
        }
        data = require("xarray").Dataset(variables, {"x": x, "y": y, "layer": list(titles)})
        data = data.rename(layer=", ".join(self.by)) if self.by else data.isel(layer=0, drop=True)
        require("rioxarray")
        return data if self.crs is None else data.rio.write_crs(systems.parse(self.crs))


def drawing() -> Any:
    """The context in which to make a figure: no screen, and names as plain text whatever signs they hold."""
    import matplotlib

    matplotlib.use("Agg")
    return matplotlib.rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False})


def draw(path: str | None, plot: Callable[[], Any], noun: str = "plot") -> None:
    """If there is a `path`, save there the figure whose axes `plot` returns, and say so."""
    if path is None:
        return
    import matplotlib.pyplot as plt

    with drawing():
        figure = np.ravel(plot())[0].figure
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format="png", dpi=130, bbox_inches="tight")
    plt.close(figure)
    print(f"Saved the {noun} to {path}")
