"""Where a map's values lie (points, cells or polygons), and how its axes show that."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sivi_numpyro.diagnostics.grids import as_raster
from sivi_numpyro.diagnostics.ticks import label_axes
from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis.axes import in_one_piece
from sivi_numpyro.gis.geometries import across_date_line, are_polygons, centres
from sivi_numpyro.gis.optional import has_geometry, require
from sivi_numpyro.validation import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Places:
    """Sites (n, 2) in the system `crs`, or a GeoDataFrame or GeoSeries in its own."""

    def __init__(self, coords: Any, crs: Any = None) -> None:
        self.shapes, self.names = None, tuple(getattr(coords, "columns", ("x", "y")))
        if has_geometry(coords):
            self.sites, self.names, crs = np.column_stack(centres(coords)), ("x", "y"), coords.crs or crs
            self.shapes = coords.geometry.to_numpy() if are_polygons(coords) else None
        else:
            self.sites = np.array(coords, dtype=float)
            if self.sites.ndim != 2 or self.sites.shape[1] != 2 or len(self.sites) == 0:
                raise ValueError(f"coords must be shaped (sites, 2); got {self.sites.shape}.")
            if not (known := np.isfinite(self.sites).all(axis=1)).all():
                raise ValueError(f"coords is missing or infinite in row {known.argmin()}.")
        # Plain longitude and latitude need no GIS library.
        if not (crs is None or isinstance(crs, str) and crs == systems.LONLAT):
            crs = systems.parse(crs)
            if reason := systems.fault(crs, self.sites[:, 0], self.sites[:, 1]):
                warn(f"The map has no units, since {reason}.", UserWarning)
                crs = None
        # A full circle of longitude, or None on a projected map.
        self.crs, self.turn = crs, 360 if isinstance(crs, str) else systems.turn(crs)
        if self.turn is not None:
            self.sites[:, 0] = in_one_piece(self.sites[:, 0], self.turn)

    def values(self, values: Any) -> np.ndarray:
        heights = np.asarray(values, dtype=float)
        if heights.shape != (len(self.sites),):
            raise ValueError(
                f"The values to map must be shaped ({len(self.sites)},) to match coords; got {heights.shape}."
            )
        return np.where(np.isfinite(self.sites).all(axis=1), heights, np.nan)

    def draw(self, ax: "Axes", values: np.ndarray, rows: Any = True, **colours: Any) -> Any:
        """Colour the places that the mask `rows` picks by `values` (n,), and return the artist."""
        from matplotlib.collections import PathCollection

        rows = rows & np.isfinite(self.sites).all(axis=1)
        sites, values = self.sites[rows], values[rows]
        if self.shapes is not None:
            width = float(np.clip(3 / np.sqrt(len(sites)), 0.05, 0.4))
            paths = self._paths(self.shapes[rows], sites[:, 0])
            image = PathCollection(paths, array=values, edgecolors="0.35", linewidths=width, **colours)
            ax.add_collection(image)
            ax.autoscale_view()
            return image
        if raster := as_raster(sites, values):
            return ax.pcolormesh(*raster, shading="nearest", rasterized=True, **colours)
        area = float(np.clip(20_000 / len(sites), 1, 40))
        # Without an edge, the pale middle of a diverging scale is lost on the white.
        edge: dict[str, Any] = {"edgecolors": "0.45", "linewidths": 0.3 if area > 15 else 0}
        return ax.scatter(sites[:, 0], sites[:, 1], c=values, s=area, rasterized=True, **edge, **colours)

    def finish(self, ax: "Axes", outline: Any = None) -> None:
        """Add the outline, and give the axes their units and a true aspect."""
        label_axes(ax, *self.names)
        ax.set_aspect("equal")
        ax.locator_params(nbins=5)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(lambda at, _: f"{round(at, 9) + 0:.10g}".replace("-", "\u2212"))
        # Six digits or more would run into each other.
        if np.nanmax(abs(self.sites[:, 0])) >= 1e5:
            ax.locator_params(axis="x", nbins=3)
        if (turn := self.turn) is not None:
            latitude = (np.nanmin(self.sites[:, 1]) + np.nanmax(self.sites[:, 1])) / 2
            unit = "°" if turn == 360 else self.crs.axis_info[0].unit_name
            ax.set(xlabel=f"Longitude ({unit})", ylabel=f"Latitude ({unit})")
            ax.set_aspect(1 / max(np.cos(2 * np.pi * latitude / turn), 0.1))
            if np.nanmax(self.sites[:, 0]) > turn / 2:
                ax.xaxis.set_major_formatter(
                    lambda x, _: f"{x - turn * (x > turn / 2):.7g}".replace("-", "\u2212")
                )
        elif self.crs is not None:
            unit = systems.unit_name(self.crs)
            if unit == "m" and np.ptp(ax.get_xlim()) > 5000:
                unit = "km"
                ax.locator_params(axis="x", nbins=5)
                for axis in (ax.xaxis, ax.yaxis):
                    axis.set_major_formatter(lambda metres, _: f"{metres / 1000:g}")
            x, y = (axis.name.title() for axis in self.crs.axis_info)
            if not {x, y} & {"Westing", "Southing"}:
                x, y = "Easting", "Northing"
            label_axes(ax, f"{x} ({unit})", f"{y} ({unit})")
        if outline is not None:
            self._outline(ax, outline)

    def _outline(self, ax: "Axes", outline: Any) -> None:
        from matplotlib.collections import PathCollection
        from matplotlib.transforms import Affine2D

        if not has_geometry(outline):
            raise ValueError("outline must be a GeoDataFrame or GeoSeries of polygons or lines.")

        shapely, shapes = require("shapely"), outline.geometry.to_numpy()
        x, y = shapely.get_coordinates(shapes).T
        move = systems.mover(x, y, outline.crs, self.crs, "outline", share=0)
        paths = self._paths(shapely.transform(shapes, lambda xy: np.column_stack(move(*xy.T))))
        if self.turn is not None:
            # The map may lie on either side of the meridian at which the outline was cut.
            shifts = (Affine2D().translate(k * self.turn, 0) for k in (-1, 1))
            paths += [path.transformed(shift) for shift in shifts for path in paths]
        lines = PathCollection(paths, facecolors="none", edgecolors="0.15", linewidths=0.7)
        # A whole coastline would shrink the survey to a dot, so the view stays on the values.
        ax.add_collection(lines, autolim=False)
        ax.use_sticky_edges = False
        ax.autoscale_view()

    def _paths(self, shapes: np.ndarray, x: np.ndarray | None = None) -> list[Any]:
        """One path for each geometry, with its parts and holes, moved by whole turns to lie at `x` (n,)."""
        from matplotlib.path import Path

        shapely = require("shapely")
        parts, owner = shapely.get_parts(
            shapely.normalize(across_date_line(shapes, self.turn)), return_index=True
        )
        rings, part = shapely.get_rings(parts, return_index=True)
        is_line = shapely.get_dimensions(parts) == 1
        lines, owner = np.r_[rings, parts[is_line]], np.r_[owner[part], owner[is_line]]
        points, line = shapely.get_coordinates(lines, return_index=True)
        starts = np.diff(line, prepend=-1) > 0
        if self.turn is not None and x is not None:
            middles = pd.Series(points[:, 0]).groupby(line).transform("mean").to_numpy()
            points[:, 0] += self.turn * np.round((x[owner[line]] - middles) / self.turn)
        codes = np.where(starts, Path.MOVETO, Path.LINETO)
        of_shape = pd.Series(line).groupby(owner[line]).indices
        return [Path(points[at := of_shape.get(k, [])], codes[at]) for k in range(len(shapes))]
