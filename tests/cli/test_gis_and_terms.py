"""The commands on GIS files, and with terms and totals, against the same work done in Python."""

import json
import shutil
import subprocess

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
import xarray as xr

import sivi_numpyro as sn
from sivi_numpyro.cli.tables import read_neighbours
from tests.cli.running import run

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rioxarray")

UTM = "EPSG:32631"
FORMULA = "z ~ s(depth, k=5) + field(time=year, rank=8, range=4000) - field()"


def succeeds(*argv):
    status, out, err = run(*argv)
    assert status == 0, err
    return out


def fails(*argv):
    status, _, err = run(*argv)
    assert status == 1
    return err


def is_a_picture(path):
    return plt.imread(path).std() > 0.05


@pytest.fixture(scope="module")
def depth():
    axes = {"y": 5_005_500 - 1000 * np.arange(6.0), "x": 500_500 + 1000 * np.arange(8.0)}
    values = np.random.default_rng(0).uniform(0, 1, (6, 8))
    values[0, 0] = np.nan
    return xr.DataArray(values, axes, name="depth").rio.write_crs(UTM)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, depth):
    """A survey in degrees over a raster in metres, and its fit."""
    folder, random = tmp_path_factory.mktemp("gis"), np.random.default_rng(1)
    east, north = random.uniform(0, 1, (2, 200))
    sites = gpd.GeoDataFrame(geometry=gpd.points_from_xy(501_000 + 7000 * east, 5e6 + 6000 * north), crs=UTM)
    year, at_sites = random.integers(2001, 2003, 200), sn.gis.sample(depth, sites)["depth"]
    z = 3 * at_sites + (2 * year - 4003) * east + random.normal(0, 0.2, 200)
    sites.assign(Year=year, Z=z).to_file(folder / "survey.gpkg")
    depth.rename("DEPTH").rio.to_raster(folder / "sea.tif")
    given = ["--rasters", folder / "sea.tif", "--draws", 400, "--map", folder / "fit.png", "--by", "year"]
    assert UTM in succeeds("fit", folder / "survey.gpkg", FORMULA, *given, "--out", folder / "fit.nc")
    return folder


@pytest.fixture
def fitted(folder, monkeypatch):
    monkeypatch.chdir(folder)
    return sn.load("fit.nc")


def test_a_geotiff_gives_a_geotiff_with_a_band_for_each_year(fitted, depth):
    succeeds(
        "predict", "fit.nc", "sea.tif", "--set", "year=2001,2002", "--out", "out.tif", "--map", "out.png"
    )
    expected, written = (
        fitted.predict(depth.expand_dims(year=[2001, 2002])),
        rioxarray.open_rasterio("out.tif"),
    )
    np.testing.assert_allclose(written[:2], expected["mean"], rtol=1e-5)
    assert written.long_name[:3] == ("mean year=2001", "mean year=2002", "sd year=2001")
    assert np.nanstd(expected["mean"].mean("year") - 3 * depth) < 0.15
    assert is_a_picture("out.png") and is_a_picture("fit.png")
    if shutil.which("gdalinfo"):
        about = json.loads(subprocess.check_output(["gdalinfo", "-json", "out.tif"]))
        assert about["geoTransform"] == [500_000, 1000, 0, 5_006_000, 0, -1000]
        assert "UTM zone 31N" in about["coordinateSystem"]["wkt"]


def test_a_plain_table_in_another_crs_and_a_grid_over_an_outline(fitted, depth):
    cells = depth.to_dataframe()[["depth"]].dropna().reset_index()
    sites = gpd.GeoDataFrame(cells.assign(year=2002), geometry=gpd.points_from_xy(cells.x, cells.y), crs=UTM)
    expected = fitted.predict(sites)["mean"]
    sites.to_crs(4326).get_coordinates().set_axis(["Lon", "Lat"], axis=1).to_csv("new.csv", index=False)
    given = ["--rasters", "depth=sea.tif", "--set", "year=2002"]
    assert "--coords" in fails("predict", "fit.nc", "new.csv", *given, "--out", "new.gpkg")
    given_sites = [*given, "--coords", "lon", "lat"]
    assert "look like degrees" in fails("predict", "fit.nc", "new.csv", *given_sites, "--out", "new.gpkg")
    for name, read in (("new.gpkg", gpd.read_file), ("new.parquet", gpd.read_parquet)):
        succeeds("predict", "fit.nc", "new.csv", *given_sites, "--crs", "EPSG:4326", "--out", name)
        np.testing.assert_allclose(read(name)["mean"], expected, atol=1e-4)
        assert read(name).to_crs(UTM).distance(sites).max() < 0.01

    gpd.GeoSeries([shapely.box(5e5, 5e6, 508_000, 5_006_000)], crs=UTM).to_file("outline.shp")
    succeeds("predict", "fit.nc", "outline.shp", *given, "--grid", 1000, "--out", "grid.tif")
    written = rioxarray.open_rasterio("grid.tif")
    assert written.rio.transform() == depth.rio.transform() and written.rio.crs == UTM
    np.testing.assert_allclose(written[0].to_numpy().ravel()[1:], expected, atol=1e-4)
    assert "regular grid" in fails("predict", "fit.nc", "survey.gpkg", *given, "--out", "scattered.tif")


def test_totals_and_effects(fitted, depth):
    years = depth.expand_dims(year=[2001, 2002])
    cells = ["sea.tif", "--set", "year=2001,2002"]
    succeeds("total", "fit.nc", *cells, "--weight", "cell_area", "--out", "total.csv", "--plot", "total.png")
    expected = fitted.total(years, weight="cell_area", by="year")
    pd.testing.assert_frame_equal(pd.read_csv("total.csv", index_col=0), expected, check_names=False)
    succeeds("effect", "fit.nc", "s(depth)", "--out", "curve.csv", "--plot", "curve.png")
    np.testing.assert_allclose(pd.read_csv("curve.csv"), fitted.effect("depth").reset_index())
    succeeds("effect", "fit.nc", "year", *cells, "--out", "field.tif", "--plot", "field.png")
    np.testing.assert_allclose(
        rioxarray.open_rasterio("field.tif")[:2], fitted.effect("year", years)["mean"], 1e-5
    )
    assert all(map(is_a_picture, ["total.png", "curve.png", "field.png"]))
    assert "--set year=VALUE" in fails("total", "fit.nc", "sea.tif")
    assert "would overwrite" in fails("predict", "fit.nc", "depth=sea.tif", "--out", "sea.tif")


def test_plots_of_effects_draw_the_fits_own_numbers(fitted, depth):
    curve, [ax] = fitted.effect("depth"), sn.plots.effect(fitted, "depth")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), curve["mean"].reset_index())
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (curve["lower"].min(), curve["upper"].max())
    axes = sn.plots.effect(fitted, "year", depth.expand_dims(year=[2001, 2002]))
    assert [ax.get_title() for ax in axes[2:4]] == ["2001 upper", "2002 lower"]
    expected = fitted.effect("year", depth.assign_coords(year=2002))["mean"]
    np.testing.assert_allclose(axes[4].collections[0].get_array().filled(np.nan)[::-1], expected, 1e-5)
    plt.close("all")


def test_points_are_counted_in_the_cells_of_a_raster(fitted, depth):
    points = gpd.read_file("survey.gpkg").get_coordinates()
    points.to_csv("points.csv", index=False)
    model = [
        "n ~ offset(log(cell_area)) - field()",
        "--family",
        "poisson",
        "--coords",
        "x",
        "y",
        "--crs",
        UTM,
    ]
    out = succeeds("fit", "points.csv", *model, "--rasters", "sea.tif", "--count-points", "--out", "n.nc")
    assert "47 rows" in out
    assert np.exp(sn.load("n.nc").summary().loc["Intercept", "mean"]) == pytest.approx(200 / 47, rel=0.02)


def test_districts_go_from_files_to_a_map_of_risk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shapes = [shapely.box(i, j, i + 1, j + 1) for i in range(5) for j in range(4)]
    polygons = gpd.GeoDataFrame({"ID": range(1, 21)}, geometry=shapes, crs=4326)
    polygons[::-1].to_file("districts.geojson")
    risk, people = np.exp(np.arange(20) // 4 / 2 - 1), np.tile([50, 200], 10)
    cases = np.random.default_rng(0).poisson(risk * people)
    pd.DataFrame({"id": polygons["ID"].map("{:03}".format), "people": people, "cases": cases}).to_csv(
        "cases.csv"
    )
    model = ["cases ~ areas(id)", "--family", "poisson", "--offset", "log(people)", "--draws", 400]
    given = ["--polygons", "districts.geojson"]
    succeeds("fit", "cases.csv", *model, *given, "--map", "risk.png", "--log", "--out", "fit.nc")
    succeeds("predict", "fit.nc", "cases.csv", *given, "--no-offset", "--out", "risk.gpkg")
    written = gpd.read_file("risk.gpkg")
    assert written.geom_equals(polygons.geometry).all() and is_a_picture("risk.png")
    assert np.abs(np.log(written["mean"] / risk)).mean() < 0.15

    fitted = sn.load("fit.nc")
    [ax] = sn.plots.effect(fitted, "id")
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.sort(fitted.effect("id")["mean"]))
    plt.close("all")
    polygons[1:].to_file("districts.geojson")
    assert "no polygon for id 001 in row 2" in fails("fit", "cases.csv", *model, *given)


@pytest.mark.parametrize(
    "text",
    [
        "from,to\n1,2\n2,3\n",
        '"","a","b"\n"1",1,2\n"2",2,3\n',
        "Borders\n\nA;B\r\n1.0; 2\r\n2;3\r\n",
        "a,b\n-,-\n1.00e+00,2.00e+00\n2.00e+00,3.00e+00\n",
    ],
)
def test_pairs_of_neighbours_are_read_as_people_save_them(text, tmp_path):
    (tmp_path / "pairs.csv").write_text(text)
    assert read_neighbours(tmp_path / "pairs.csv").to_numpy().tolist() == [["1", "2"], ["2", "3"]]


@pytest.mark.parametrize("text", ["1,2\n3,4\n", "Fife,Perth\nPerth,Angus\n", "a,b,weight\n1,2,0\n"])
def test_pairs_with_no_header_or_a_third_column_are_refused(text, tmp_path):
    (tmp_path / "pairs.csv").write_text(text)
    with pytest.raises(ValueError, match="header row|two columns"):
        read_neighbours(tmp_path / "pairs.csv")
