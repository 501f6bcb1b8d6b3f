"""Rasters in xarray: reading their cells as rows, and putting results back into cells."""

import re
import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis.geometries import centres
from sivi_numpyro.gis.optional import has_geometry, is_raster, require
from sivi_numpyro.validation import FitWarning

CELL_AREA = "cell_area"

_AXIS_NAMES = ("x|lon|long|longitude|east|easting", "y|lat|latitude|north|northing")
_CHUNK_CELLS = 2**18
_USUAL_NODATA = (-9999, -32768, -32767, -99999)


class Raster:
    """A Dataset or DataArray, whose cells are read only when they are asked for.

    Attributes:
        data: A Dataset with one variable for each band.
        x, y: The names of its spatial dimensions.
        crs: Its `pyproj.CRS`, or None.
    """

    def __init__(self, raster: Any) -> None:
        if not is_raster(raster):
            raise ValueError(f"a raster must be an xarray Dataset or DataArray, not {type(raster).__name__}")
        require("rioxarray")
        self.crs = systems.parse(raster.rio.crs)
        self.data = _by_band(raster)
        self.x, self.y = (_dimension(self.data, *axis) for axis in zip("XY", _AXIS_NAMES, strict=True))
        if self.crs is None and self.x.lower().startswith("lon"):
            self.crs = systems.parse(systems.LONLAT)
        if "spatial_ref" in raster.coords and _is_rotated(raster["spatial_ref"].attrs):
            raise ValueError("the raster is rotated; warp it so that north is up")
        self.bands = [name for name, band in self.data.items() if {self.x, self.y} <= set(band.dims)]
        if not self.bands:
            raise ValueError("the raster has no variable on both of its spatial dimensions")

    def cells(self, columns: Collection[str], rows: slice = slice(None)) -> tuple[pd.DataFrame, Any]:
        """Some rows of the raster as a table, and an array of their shape.

        The table holds the two coordinates and those of `columns` that the raster has, with nodata as NaN.
        It has `cell_area` if that is asked for. It leaves out cells that are nodata in every band, and its
        index is each cell's flat position.
        """
        xarray = require("xarray")
        part = self.data.isel({self.y: rows})
        names = [name for name in dict.fromkeys([*columns, self.x, self.y]) if name in part.variables]
        bands = [name for name in self.bands if name in names] or self.bands
        read = {name: _decoded(part[name]) for name in dict.fromkeys([*bands, *names])}
        # Other dimensions, such as years, count if the model or a band that it uses has them.
        arrays = xarray.broadcast(*read.values())
        flat = {name: array.to_numpy().ravel() for name, array in zip(read, arrays, strict=True)}
        table = pd.DataFrame(flat).rename_axis("cell")
        table = table.loc[table[bands].notna().any(axis=1), names]
        if CELL_AREA in columns and CELL_AREA not in names:
            width, height = self.data.rio.set_spatial_dims(self.x, self.y, inplace=False).rio.resolution()
            x, y = (table[name].to_numpy(float) for name in (self.x, self.y))
            table[CELL_AREA] = systems.ground_areas(self.crs, x, y, abs(width * height))
        return table, arrays[0]

    def apply(self, compute: Callable[[pd.DataFrame], pd.DataFrame], columns: Collection[str]) -> Any:
        """A Dataset on this grid of what `compute` makes of the cells, a few rows of the raster at a time."""
        xarray, height = require("xarray"), self.data.sizes[self.y]
        step = max(1, _CHUNK_CELLS * height // int(np.prod(list(self.data.sizes.values()))))
        parts = []
        for start in range(0, height, step):
            table, like = self.cells(columns, slice(start, start + step))
            result = compute(table).reindex(range(like.size))
            bands = {name: (like.dims, result[name].to_numpy(float).reshape(like.shape)) for name in result}
            parts.append(
                xarray.Dataset(bands, {name: like[name] for name in like.dims if name in like.coords})
            )
        whole = xarray.concat(parts, self.y).transpose(..., self.y, self.x)
        for name in whole:
            whole[name].encoding["_FillValue"] = np.nan
        whole = whole.rio.set_spatial_dims(self.x, self.y)
        if min(height, self.data.sizes[self.x]) == 1:
            whole = whole.rio.write_transform(self.data.rio.transform())
        return whole if self.crs is None else whole.rio.write_crs(self.crs)

    def at(self, x: np.ndarray, y: np.ndarray) -> pd.DataFrame:
        """Each band in the cells that hold the sites (n,), which are in this raster's CRS. NaN outside it."""
        row, column, inside = self.holding(x, y)
        values = {}
        for name in self.bands:
            if other := set(self.data[name].dims) - {self.x, self.y}:
                raise ValueError(f"the raster's {name} also varies by {other.pop()}; select one layer of it")
            band = _decoded(self.data[name]).transpose(self.y, self.x).to_numpy()
            values[name] = pd.Series(band[row, column]).where(inside)
        return pd.DataFrame(values)

    def holding(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and column of the cell nearest to each site (n,), and whether the site is inside it."""
        if self.crs is not None and self.crs.is_geographic:
            west = float(self.data[self.x].min() + self.data[self.x].max()) / 2 - 180
            x = (x - west) % 360 + west
        (column, inside_x), (row, inside_y) = _nearest(self.data[self.x], x), _nearest(self.data[self.y], y)
        return row, column, inside_x & inside_y


def sample(raster: Any, sites: Any) -> pd.DataFrame:
    """A raster's bands in the cells that hold the sites: `survey.join(sn.gis.sample(raster, survey))`.

    Args:
        raster: An xarray Dataset, or a DataArray with a name.
        sites: A GeoDataFrame in any CRS, or a plain frame of two coordinate columns in the raster's.

    Returns:
        A column for each band, on the index of `sites`. Nodata and sites beyond the raster are missing.
    """
    source = Raster(raster)
    values = source.at(*_sites_in(source.crs, sites))
    if len(values) and values.isna().all(axis=None):
        raise ValueError("no site lies on a cell of the raster that has data; check their CRS and axis order")
    return values.set_axis(sites.index)


def count(raster: Any, sites: Any) -> pd.DataFrame:
    """Count points, such as trees or cases, in a raster's cells, for a Poisson model of their density.

    The arguments are those of `sample`. Every cell with data is taken to have been searched.

    Returns:
        A frame of the same kind as `sites`, with a row for each cell that has data: its centre, bands,
        `cell_area` as in `grid`, and `count`.
    """
    source = Raster(raster)
    if len(source.data.dims) > 2:
        raise ValueError(f"the raster has the dimensions {list(source.data.dims)}; select one layer of it")
    source.data = source.data.transpose(source.y, source.x)
    cells, like = source.cells([*source.bands, CELL_AREA])
    row, column, inside = source.holding(*_sites_in(source.crs, sites))
    counts = np.bincount((row * like.shape[1] + column)[inside], minlength=like.size)[cells.index]
    if not counts.any():
        raise ValueError("no site lies on a cell of the raster that has data; check their CRS and axis order")
    if lost := len(sites) - counts.sum():
        message = f"{lost} of {len(sites)} sites lie on no cell that has data, and are not counted."
        warnings.warn(message, FitWarning, stacklevel=2)
    x, y, cells = cells.pop(source.x), cells.pop(source.y), cells.assign(count=counts)
    if not has_geometry(sites):
        return cells.assign(**dict(zip(sites.columns, (x, y), strict=True)))
    geopandas = require("geopandas")
    return geopandas.GeoDataFrame(cells, geometry=geopandas.points_from_xy(x, y), crs=source.crs or sites.crs)


def _sites_in(crs: Any, sites: Any) -> tuple[np.ndarray, np.ndarray]:
    if has_geometry(sites):
        return systems.move(*centres(sites), sites.crs, crs, "the sites' table")
    if not isinstance(sites, pd.DataFrame) or sites.shape[1] != 2:
        raise ValueError("sites must be a GeoDataFrame, or a frame of just the two coordinate columns")
    x, y = sites.to_numpy(float, na_value=np.nan).T
    return x, y


def _by_band(raster: Any) -> Any:
    """A Dataset, with the bands of a file as rioxarray opens it under their own names."""
    if hasattr(raster, "data_vars"):
        if list(raster.data_vars) != ["band_data"]:
            return raster
        raster = raster["band_data"].rename(None)
    names = np.atleast_1d(raster.attrs.get("long_name", ())).tolist()
    bands = (
        [raster.isel(band=i, drop=True) for i in range(raster.sizes["band"])]
        if "band" in raster.dims
        else [raster]
    )
    if len(bands) == 1 and raster.name is not None:
        names = [raster.name]
    elif "band" in raster.dims and raster["band"].dtype.kind in "UOT":
        names = raster["band"].to_numpy().tolist()
    elif len(names) != len(bands) or len(set(names)) < len(names):
        names = [f"band_{i + 1}" for i in range(len(bands))]
    # Where the bands of a file differ in scale, rioxarray lists them.
    for key, listed in (("scale_factor", "scales"), ("add_offset", "offsets")):
        for i, value in enumerate(raster.attrs.get(listed, ())):
            bands[i] = bands[i].assign_attrs({key: value})
    return require("xarray").Dataset(dict(zip(names, bands, strict=True)))


def _is_rotated(about: dict[str, Any]) -> bool:
    return any(map(float, about.get("GeoTransform", "").split()[2:5:2]))


def _dimension(data: Any, axis: str, names: str) -> str:
    for name in data.dims:
        if name in data.coords and (
            re.fullmatch(names, str(name).lower()) or data[name].attrs.get("axis") == axis
        ):
            return name
    raise ValueError(
        f"the raster needs a dimension {axis.lower()} with coordinates, but has {list(data.dims)}"
    )


def _decoded(band: Any) -> Any:
    """The values that a band stands for: scaled, and NaN where it has nodata."""
    if band.dtype.kind not in "iuf" or band.name in band.dims:
        return band
    values, about = band.to_numpy(), band.attrs
    # The extremes of float32 often mark nodata in files that declare it with too few digits to match.
    missing = ~(np.abs(values) < 1e37)
    for key in ("_FillValue", "missing_value", "nodata"):
        with np.errstate(over="ignore"):
            for code in np.atleast_1d(about.get(key, ())).tolist():
                missing |= values == code
    lowest = values[~missing].min() if not missing.all() else None
    if lowest in _USUAL_NODATA and np.all(values[~missing & (values > lowest)] > lowest / 2):
        message = f"The raster's {band.name} holds {lowest:g}, which is taken for undeclared nodata."
        warnings.warn(message, FitWarning, stacklevel=2)
        missing |= values == lowest
    scaled = values.astype(float) * about.get("scale_factor", 1) + about.get("add_offset", 0)
    return band.copy(data=np.where(missing, np.nan, scaled))


def _nearest(axis: Any, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell along an axis that is nearest to each position, and whether the position is inside it."""
    if axis.size < 2:
        raise ValueError("the raster must be at least two cells wide and high")
    order = np.argsort(axis.to_numpy())
    ascending = axis.to_numpy()[order].astype(float)
    edges = (ascending[1:] + ascending[:-1]) / 2
    inside = (positions >= 2 * ascending[0] - edges[0]) & (positions <= 2 * ascending[-1] - edges[-1])
    return order[np.searchsorted(edges, positions, side="right")], inside
