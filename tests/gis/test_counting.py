"""Points counted within a window, and rasters of named categories."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
import xarray as xr

import sivi_numpyro as sn
from sivi_numpyro.cli import run
from sivi_numpyro.gis.raster_files import write_raster

CRS, WEST, SOUTH = "EPSG:32632", 500_000, 700_000
WINDOW = shapely.Polygon(np.array([[0, 0], [700, 0], [0, 500]]) + (WEST, SOUTH))
NAMES = "".join(f"<Category>{name}</Category>" for name in ("", "old forest", "grass", "swamp"))


@pytest.fixture
def path(tmp_path):
    """Seven by five cells of 100 m. The first column is forest, and the second to the fourth are grass."""
    x, y = 50 + 100 * np.arange(7), 450 - 100 * np.arange(5)
    bands = {"height": x + 0.0 * y[:, None], "cover": np.tile([1.0, 2, 2, 2, 3, 3, 1], (5, 1))}
    data = xr.Dataset(
        {name: (("y", "x"), band) for name, band in bands.items()}, {"x": WEST + x, "y": SOUTH + y}
    )
    write_raster(data.rio.write_crs(CRS), tmp_path / "land.tif")
    band = f'<PAMRasterBand band="2"><CategoryNames>{NAMES}</CategoryNames></PAMRasterBand>'
    (tmp_path / "land.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    return tmp_path / "land.tif"


@pytest.fixture
def nests():
    x, y = np.random.default_rng(0).uniform(0, (700, 500), (80, 2)).T
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(WEST + x, SOUTH + y), crs=CRS)


@pytest.mark.parametrize("coarsen", [1, 3])
def test_cells_hold_the_area_and_the_points_within_the_window(path, nests, coarsen):
    window, inside = gpd.GeoSeries([WINDOW], crs=CRS).to_crs(4326), nests[nests.within(WINDOW)]
    with pytest.warns(sn.FitWarning, match=f"{80 - len(inside)} of 80 sites lie outside the window"):
        cells = sn.gis.count(path, nests.to_crs(3857), window=window, coarsen=coarsen)
    cells = cells[cells.cell_area > 1e-6]
    parts = cells.buffer(50 * coarsen, cap_style="square").intersection(WINDOW)
    np.testing.assert_allclose(cells.cell_area, parts.area / 1e6, rtol=2e-3, atol=1e-6)
    assert cells.cell_area.sum() == pytest.approx(0.175, rel=2e-3)
    assert cells["count"].tolist() == [inside.within(part).sum() for part in parts]
    assert np.average(cells.height, weights=cells.cell_area) == pytest.approx(700 / 3, rel=0.02)


def test_categories_are_coarsened_by_the_majority_of_the_searched_area(path, nests):
    assert sn.gis.count(path, nests, coarsen=3).cover.tolist() == ["grass", "swamp", "old forest"] * 2
    strip = shapely.box(WEST, SOUTH, WEST + 150, SOUTH + 500)
    cells = sn.gis.count(path, nests[nests.within(strip)], window=strip, coarsen=3)
    assert cells.cover.tolist() == ["old forest"] * 2
    np.testing.assert_allclose(cells.height, (2 * 50 + 150) / 3)


def test_a_window_beyond_the_raster_or_the_points_is_reported(path, nests):
    with pytest.warns(sn.FitWarning, match="no data in 50% of the window"):
        sn.gis.count(path, nests, window=shapely.box(WEST, SOUTH, WEST + 1400, SOUTH + 500))
    with pytest.raises(ValueError, match="no site lies within the window"):
        sn.gis.count(path, nests, window=shapely.box(WEST - 9, SOUTH, WEST - 5, SOUTH + 5))
    with pytest.raises(ValueError, match="window holds no polygon"):
        sn.gis.count(path, nests, window=WINDOW.boundary)


@pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")
def test_a_fit_reads_a_raster_by_names_or_by_codes_as_it_was_fitted(path, nests, fit_arbitrarily):
    raster, cells = rioxarray.open_rasterio(path), sn.gis.count(path, nests)
    assert set(sn.gis.sample(raster, nests).cover) == {"old forest", "grass", "swamp"}
    assert set(sn.gis.sample(1 * (raster.sel(band=[2]) == 2), nests).iloc[:, 0]) == {0, 1}
    for cover in (cells.cover, cells.cover.map({"old forest": 1, "grass": 2, "swamp": 3})):
        table = pd.DataFrame({"count": cells["count"], "cover": cover})
        fitted = fit_arbitrarily(sn.SpatialGLMM("count ~ C(cover)", "poisson"), table)
        np.testing.assert_allclose(
            fitted.predict(raster)["mean"].values.ravel(), fitted.predict(table)["mean"]
        )


def test_the_shell_counts_within_a_window(path, nests, monkeypatch, fit_arbitrarily):
    monkeypatch.chdir(path.parent)
    nests.to_file("nests.gpkg")
    gpd.GeoSeries([WINDOW], crs=CRS).to_file("window.gpkg")
    cells = sn.gis.count(path, nests[nests.within(WINDOW)], window=WINDOW, coarsen=2)
    spec = sn.SpatialGLMM("count ~ cover + offset(log(cell_area)) - field()", "poisson")
    fit_arbitrarily(spec, cells).save("fit.nc")
    counting = "--count-points --rasters land.tif --window window.gpkg --coarsen 2"
    assert run(f"residuals fit.nc nests.gpkg {counting} --out cells.csv".split()) == 0
    found = pd.read_csv("cells.csv")
    assert found["count"].tolist() == cells["count"].tolist() and found.cover.tolist() == cells.cover.tolist()
