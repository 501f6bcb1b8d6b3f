"""The libraries of the `gis` extra, loaded on first use, and tests for their objects that load nothing."""

import sys
from importlib import import_module
from typing import Any


def require(name: str) -> Any:
    """The module `name`, or an ImportError that says what to install."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(f'GIS data need {name}: run pip install "sivi-numpyro[gis]" ({error})') from None


def has_geometry(data: Any) -> bool:
    """Whether `data` is a GeoSeries, or a GeoDataFrame with an active geometry column."""
    geopandas = sys.modules.get("geopandas")
    if geopandas is not None and isinstance(data, geopandas.GeoDataFrame):
        return data.active_geometry_name in data.columns
    return geopandas is not None and isinstance(data, geopandas.GeoSeries)


def is_raster(data: Any) -> bool:
    """Whether `data` is an xarray Dataset or DataArray. One with a single dimension is a table."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.Dataset | xarray.DataArray) and len(data.dims) > 1
