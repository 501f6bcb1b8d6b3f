"""Grids, neighbours and raster covariates. They need `pip install "sivi-numpyro[gis]"`."""

from sivi_numpyro.gis.counting import count
from sivi_numpyro.gis.grids import grid
from sivi_numpyro.gis.polygons import neighbours
from sivi_numpyro.gis.rasters import sample

__all__ = ["count", "grid", "neighbours", "sample"]
