import json
import shutil
import subprocess

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr

import sivi_numpyro as sn
from sivi_numpyro.gis import raster_files, rasters
from sivi_numpyro.gis.raster_files import read_raster, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rioxarray")

NORTH_UP = rasterio.Affine(100, 0, 500_000, 0, -100, 5_000_300)
ELEVATION = np.array([[1, 2, 3, 4], [5, np.nan, 7, 8], [9, 10, 11, 0]])
X, Y = np.meshgrid(500_050 + 100 * np.arange(4), 5_000_250 - 100 * np.arange(3))
SITES = gpd.GeoDataFrame(geometry=gpd.points_from_xy(X.ravel() + 40, Y.ravel() - 40), crs=32631).to_crs(4326)


def save(path, values=ELEVATION, fill=np.nan, dtype="float32", scale=1, mask=False, **options):
    options = {"transform": NORTH_UP, "crs": 32631, "nodata": fill} | options
    with rasterio.open(path, "w", "GTiff", 4, 3, 1, dtype=dtype, **options) as file:
        file.write(np.nan_to_num(values / scale, nan=fill).astype(dtype), 1)
        file.scales = (scale,)
        if mask:
            file.write_mask(~np.isnan(values))
    return path


WAYS = {
    "plain": {},
    "integers": {"dtype": "int16", "fill": -32768},
    "bytes": {"dtype": "uint8", "fill": 255},
    "scaled": {"dtype": "uint16", "fill": 65535, "scale": 0.25},
    "extreme that is not declared": {"fill": -3.4e38, "nodata": None},
    "mask": {"fill": 77, "nodata": None, "mask": True},
    "south up": {"values": ELEVATION[::-1], "transform": rasterio.Affine(100, 0, 500_000, 0, 100, 5_000_000)},
}


@pytest.mark.parametrize("way", WAYS)
def test_a_geotiff_gives_the_same_values_however_it_was_saved_and_opened(way, tmp_path):
    path = save(tmp_path / "elev.TIF", **WAYS[way])
    opened = [read_raster(path), rioxarray.open_rasterio(path, mask_and_scale=True).rename("elev")]
    if way != "mask":
        opened.append(rioxarray.open_rasterio(path).rename("elev").transpose("x", "band", "y"))
    for raster in opened:
        np.testing.assert_array_equal(sn.gis.sample(raster, SITES)["elev"], ELEVATION.ravel())


def test_a_usual_code_that_is_not_declared_is_nodata_with_a_warning(tmp_path):
    raster = read_raster(save(tmp_path / "elev.tif", fill=-9999, nodata=None))
    with pytest.warns(sn.FitWarning, match="-9999, which is taken for undeclared nodata"):
        np.testing.assert_array_equal(sn.gis.sample(raster, SITES)["elev"], ELEVATION.ravel())


def test_sites_beyond_a_raster_are_missing_and_longitudes_wrap():
    raster = xr.DataArray([[1, 2], [3, 4]], {"lat": [10, 11], "lon": [269, 270]}, name="v")
    sites = pd.DataFrame({"lon": [-91.4, 270.4, -89.4, np.nan], "lat": [10, 11.2, 11, 11]})
    np.testing.assert_array_equal(sn.gis.sample(raster, sites)["v"], [1, 4, np.nan, np.nan])
    with pytest.raises(ValueError, match="axis order"):
        sn.gis.sample(raster, sites[["lat", "lon"]])


def test_results_return_to_their_cells_chunk_by_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(rasters, "_CHUNK_CELLS", 8)
    raster = (
        read_raster(save(tmp_path / "elev.tif")).assign_coords(year=[2001, 2002]).transpose("x", "year", "y")
    )
    sizes = []

    def compute(cells):
        sizes.append(len(cells))
        return pd.DataFrame({"mean": cells.elev * cells.year + cells.x - cells.y})

    result = rasters.Raster(raster).apply(compute, ["elev", "year"])
    expected = ELEVATION * np.reshape([2001, 2002], (2, 1, 1)) + X - Y
    np.testing.assert_array_equal(result["mean"], expected)
    assert sizes == [8, 6, 8]

    write_raster(result.sortby("y"), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.transform, file.crs.to_epsg()) == (NORTH_UP, 32631)
        assert file.descriptions == ("mean year=2001", "mean year=2002")
        np.testing.assert_array_equal(file.read(), expected)
    if shutil.which("gdalinfo"):
        about = json.loads(subprocess.check_output(["gdalinfo", "-json", tmp_path / "out.tif"]))
        assert about["geoTransform"] == list(NORTH_UP.to_gdal()) and about["bands"][0]["noDataValue"] == "NaN"


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_files_that_cannot_be_read_rightly_are_refused(tmp_path, monkeypatch):
    (tmp_path / "virtual.tif").write_text('<VRTDataset rasterXSize="1" rasterYSize="1"></VRTDataset>')
    (tmp_path / "cut.tif").write_bytes(save(tmp_path / "whole.tif").read_bytes()[:-20])
    save(tmp_path / "turned.tif", transform=NORTH_UP @ rasterio.Affine.rotation(10))
    save(tmp_path / "photo.tif", transform=None, crs=None)
    for name, cause in {
        "virtual": "not a GeoTIFF",
        "cut": "cut short",
        "turned": "rotated",
        "photo": "where",
    }.items():
        with pytest.raises(ValueError, match=f"{name}.tif: .*{cause}"):
            read_raster(tmp_path / f"{name}.tif")
    with pytest.raises(FileNotFoundError, match="no such local file"):
        read_raster(f"/vsigzip/{tmp_path}/whole.tif")
    monkeypatch.setattr(raster_files, "MAX_VALUES", 11)
    with pytest.raises(ValueError, match="limit of 11 values"):
        read_raster(tmp_path / "whole.tif")
