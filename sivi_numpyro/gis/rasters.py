"""Rasters in xarray: reading their cells as rows, and putting results back into cells."""

import operator
import re
from collections.abc import Callable, Collection
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis.axes import Axis
from sivi_numpyro.gis.bands import Decoding, by_band, names_of
from sivi_numpyro.gis.geometries import sites_in
from sivi_numpyro.gis.optional import is_raster, require
from sivi_numpyro.validation import warn

CELL_AREA = "cell_area"

_AXIS_NAMES = ("x|r?lon|long|longitude|east|easting", "y|r?lat|latitude|north|northing")
# Cells are predicted this many at a time, so that memory does not grow with the raster.
_CHUNK_CELLS = 2**18


class Raster:
    """A Dataset or DataArray, whose cells are read only when they are asked for.

    Its geometry comes from its coordinates, since the transform among its attributes outlives a resampling.

    Args:
        coded: Bands to read as numbers even if their codes have names.

    Attributes:
        data: A Dataset with one variable for each band.
        x, y: The names of its spatial dimensions.
        crs: Its `pyproj.CRS`, or None.
    """

    def __init__(self, raster: Any, coded: Collection[str] = ()) -> None:
        if not is_raster(raster):
            raise ValueError(f"a raster must be an xarray Dataset or DataArray, not {type(raster).__name__}")
        require("rioxarray")
        self.crs = systems.parse(raster.rio.crs)
        self.data = by_band(raster)
        self.x, self.y = (_dimension(self.data, *axis) for axis in zip("XY", _AXIS_NAMES, strict=True))
        if self.crs is None and self.x.lower().startswith("lon"):
            self.crs = systems.parse(systems.LONLAT)
        about = raster["spatial_ref"].attrs if "spatial_ref" in raster.coords else {}
        self._transform = [float(number) for number in about.get("GeoTransform", "").split()]
        if any(self._transform[2:5:2]):
            raise ValueError("the raster is rotated; warp it so that north is up")
        self.bands = [name for name, band in self.data.items() if {self.x, self.y} <= set(band.dims)]
        if not self.bands:
            raise ValueError("the raster has no variable on both of its spatial dimensions")
        self._coded = coded
        self._decodings: dict[str, tuple[Decoding, dict[float, str]]] = {}

    @cached_property
    def axes(self) -> tuple[Axis, Axis]:
        """The cells along x and along y."""
        x, y = (self.data[name].to_numpy().astype(float) for name in (self.x, self.y))
        width = height = np.nan
        # Only the transform has the size of a lone row or column. It holds if the cells are still its own.
        if min(len(x), len(y)) == 1 and self._transform:
            west, dx, _, north, _, dy = self._transform
            numbers = [(x - west) / dx - 0.5, (y - north) / dy - 0.5]
            if all(
                np.allclose(n, n.round(), 0, 0.01) and np.allclose(abs(np.diff(n)), 1, 0.01) for n in numbers
            ):
                width, height = abs(dx), abs(dy)
        return Axis(x, systems.turn(self.crs), width), Axis(y, None, height)

    def mover(self, target: Any, what: str = "the raster") -> systems.Move:
        """What takes cells to the CRS `target`. A raster's corners may lie far beyond its CRS's area."""
        axes = (self.data[name].to_numpy().astype(float) for name in (self.x, self.y))
        x, y = np.meshgrid(*(axis[np.linspace(0, len(axis) - 1, 31).astype(int)] for axis in axes))
        return systems.mover(x.ravel(), y.ravel(), self.crs, target, what, share=0)

    def require(self, columns: Collection[str]) -> None:
        """Refuse unless `cells` can give all of `columns`. A lone nameless band takes the lacking name."""
        unlabelled = set(self.data.dims) - set(self.data.coords)
        self.data = self.data.assign_coords({dim: self.data[dim] for dim in unlabelled & set(columns)})
        lacking = [name for name in columns if name not in {*self.data.variables, CELL_AREA}]
        if len(lacking) == 1 and self.bands == ["band_1"]:
            warn(f"The raster's one band is taken to be {lacking[0]}.")
            self.data, self.bands = self.data.rename(band_1=lacking[0]), lacking
        elif lacking:
            raise ValueError(
                f"the raster has no {lacking[0]!r}; its bands are {self.bands}. Rename one, or give a "
                f"constant with assign_coords({lacking[0]}=...)"
            )

    def cells(self, columns: Collection[str], rows: slice = slice(None)) -> tuple[pd.DataFrame, Any]:
        """Some rows of the raster as a table, and an array of their shape.

        The table holds the two coordinates and those of `columns` that the raster has, with nodata as NaN.
        It has `cell_area` if that is asked for. It leaves out cells that are nodata in every band, and its
        index is each cell's flat position. It repeats them along a further dimension, such as years, only
        if one of `columns` has that dimension.
        """
        xarray = require("xarray")
        names = [name for name in dict.fromkeys([*columns, self.x, self.y]) if name in self.data.variables]
        bands = [name for name in self.bands if name in names] or self.bands
        read = {name: self._read(name, rows) for name in dict.fromkeys([*bands, *names])}
        dims = {dim for name in names for dim in read[name].dims}
        known = (read[name].notnull().any(set(read[name].dims) - dims) for name in bands)
        has_data, *arrays = xarray.broadcast(reduce(operator.or_, known), *(read[name] for name in names))
        kept = np.flatnonzero(has_data)
        flat = {name: array.to_numpy().ravel()[kept] for name, array in zip(names, arrays, strict=True)}
        table = pd.DataFrame(flat, pd.Index(kept, name="cell"))
        if CELL_AREA in columns and CELL_AREA not in names:
            at = dict(zip(has_data.dims, np.unravel_index(kept, has_data.shape), strict=True))
            on_map = self.axes[0].widths[at[self.x]] * self.axes[1].widths[rows][at[self.y]]
            x, y = (table[name].to_numpy(float) for name in (self.x, self.y))
            table[CELL_AREA] = systems.ground_areas(self.crs, x, y, on_map)
        return table, has_data

    def drop_unread_layers(self, columns: Collection[str]) -> None:
        """Keep `cells` from repeating along a dimension that `columns` do not tell apart, or refuse."""
        names = [name for name in columns if name in self.data.variables]
        for dim in {dim for name in names for dim in self.data[name].dims} - {self.x, self.y}:
            along = {name: self.data[name].to_numpy() for name in names if self.data[name].dims == (dim,)}
            layers = pd.DataFrame(along).groupby(list(along), dropna=False).ngroup() if along else 0
            _, first, same = np.unique(np.broadcast_to(layers, self.data.sizes[dim]), True, True)
            if len(first) == len(same):
                continue
            for name in names:
                band = self.data[name].variable
                if dim in band.dims and not band.equals(band.isel({dim: first[same]})):
                    raise ValueError(
                        f"the raster's {name} varies by {dim}, which the model does not read, so each cell "
                        f"would count {len(same) // len(first)} times; select one layer, or give by={dim!r}"
                    )
            self.data = self.data.isel({dim: first})

    def apply(self, compute: Callable[[pd.DataFrame], pd.DataFrame], columns: Collection[str]) -> Any:
        """A Dataset on this grid of what `compute` makes of the cells, a few rows of the raster at a time."""
        xarray, height = require("xarray"), self.data.sizes[self.y]
        step = max(1, _CHUNK_CELLS * height // int(np.prod(list(self.data.sizes.values()))))
        parts = []
        for start in range(0, height, step):
            table, like = self.cells(columns, slice(start, start + step))
            result = compute(table).rename(columns=str).reindex(range(like.size))
            bands = {name: (like.dims, result[name].to_numpy(float).reshape(like.shape)) for name in result}
            parts.append(
                xarray.Dataset(bands, {name: like[name] for name in like.dims if name in like.coords})
            )
        whole = xarray.concat(parts, self.y).transpose(..., self.y, self.x)
        for name in whole:
            whole[name].encoding["_FillValue"] = np.nan
        whole = whole.rio.set_spatial_dims(self.x, self.y)
        if min(height, self.data.sizes[self.x]) == 1:
            whole = whole.rio.write_transform(self.data.rio.set_spatial_dims(self.x, self.y).rio.transform())
        return whole if self.crs is None else whole.rio.write_crs(self.crs)

    def at(self, x: np.ndarray, y: np.ndarray) -> pd.DataFrame:
        """Each band in the cells that hold the sites (n,), which are in this raster's CRS. NaN outside it."""
        row, column, inside = self.holding(x, y)
        layer, values = self.one_layer(), {}
        for name in self.bands:
            band = self._read(name).isel(layer, missing_dims="ignore").transpose(self.y, self.x).to_numpy()
            values[name] = pd.Series(band[row, column]).where(inside)
        return pd.DataFrame(values)

    def holding(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and column of the cell that holds each site (n,), and whether any does."""
        (column, inside_x), (row, inside_y) = self.axes[0].holding(x), self.axes[1].holding(y)
        return row, column, inside_x & inside_y

    def one_layer(self) -> dict[str, int]:
        """The indexers of the bands' only layer, or an error if they have several."""
        others = {
            dim: name for name in self.bands for dim in self.data[name].dims if dim not in (self.x, self.y)
        }
        for dim, name in others.items():
            if self.data.sizes[dim] > 1:
                raise ValueError(f"the raster's {name} also varies by {dim}; select one layer of it")
        return dict.fromkeys(others, 0)

    def _read(self, name: str, rows: slice = slice(None)) -> Any:
        """Some rows of a variable, scaled or by the names of its categories, and with NaN for nodata."""
        whole = self.data[name]
        part = whole.isel({self.y: rows}, missing_dims="ignore")
        if name in whole.dims or whole.dtype.kind not in "iuf":
            return part
        if name not in self._decodings:
            decode = Decoding.of(whole) if name in self.data.data_vars else Decoding()
            self._decodings[name] = decode, {} if name in self._coded else names_of(whole, decode)
        decode, names = self._decodings[name]
        values = decode(part.to_numpy())
        if names:
            values = np.array([*names.values(), None], object)[pd.Index(names).get_indexer(values.ravel())]
        return part.copy(data=values.reshape(part.shape))


def sample(raster: Any, sites: Any) -> pd.DataFrame:
    """A raster's bands in the cells that hold the sites: `survey.join(sn.gis.sample(raster, survey))`.

    Args:
        raster: An xarray Dataset, or a DataArray with a name.
        sites: A GeoDataFrame in any CRS, or a plain frame of two coordinate columns in the raster's.

    Returns:
        A column for each band, on the index of `sites`. Nodata and sites beyond the raster are missing,
        and categories have their names.
    """
    source = Raster(raster)
    values = source.at(*sites_in(source.crs, sites))
    if len(values) and values.isna().all(axis=None):
        raise ValueError("no site lies on a cell of the raster that has data; check their CRS and axis order")
    return values.set_axis(sites.index)


def _dimension(data: Any, axis: str, names: str) -> str:
    for name in data.dims:
        if name in data.coords and (
            re.fullmatch(names, str(name).lower()) or data[name].attrs.get("axis") == axis
        ):
            return name
    raise ValueError(
        f"the raster needs a dimension {axis.lower()} with coordinates, but has {list(data.dims)}"
    )
