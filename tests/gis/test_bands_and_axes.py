"""Rasters that users have selected from, reordered, resampled or computed with, against GDAL and PROJ."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sivi_numpyro as sn
from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis import rasters
from sivi_numpyro.gis.frames import Siting
from sivi_numpyro.gis.raster_files import read_raster, write_raster

pytestmark = pytest.mark.filterwarnings(
    "error::sivi_numpyro.FitWarning", "ignore::PendingDeprecationWarning", "ignore:.*(Scales|Offsets) differ"
)

HECTARES = rasterio.Affine(100, 0, 500_000, 0, -100, 5_000_800)
PLOTS = pd.DataFrame({"x": [500_050, 500_750], "y": [5_000_750, 5_000_050]})
ROTATED_POLE = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=39.25 +lon_0=18 +R=6371229"


def save(path, bands, names=None, scales=None, **options):
    options = {"crs": 32631, "transform": HECTARES, "dtype": bands.dtype} | options
    with rasterio.open(path, "w", "GTiff", *bands.shape[::-1], **options) as file:
        file.write(bands)
        file.descriptions = names or file.descriptions
        file.scales = scales or file.scales
    return path


def layers(*values, dtype="int16"):
    return np.array(values, dtype)[:, None, None] * np.ones((8, 8), dtype)


def ones(x, y, crs):
    return xr.Dataset({"a": (("y", "x"), np.ones((len(y), len(x))))}, {"x": x, "y": y}).rio.write_crs(crs)


def area(raster):
    return Siting(None, None).table(raster, ["cell_area"])["cell_area"].sum()


@pytest.mark.parametrize(
    ("change", "share"),
    [
        (lambda r: r.coarsen(x=4, y=2).mean(), 1),
        (lambda r: r.isel(x=slice(None, None, 2)), 1),
        (lambda r: r.sortby("y").transpose("x", "band", "y"), 1),
        (lambda r: r.isel(x=[0, 1, 6, 7]), 1 / 2),
        (lambda r: r.isel(x=[7, 0, 3, 1]), 1 / 2),
        (lambda r: r.isel(y=[3]), 1 / 8),
    ],
)
def test_cells_have_the_size_that_their_coordinates_show(change, share, tmp_path):
    raster = rioxarray.open_rasterio(save(tmp_path / "a.tif", layers(1)))
    assert area(change(raster)) == pytest.approx(0.64 * share / 0.9996**2, rel=1e-4)
    with pytest.raises(ValueError, match="size of its cells is unknown"):
        area(raster.coarsen(x=4, y=8).mean())


@pytest.mark.parametrize("transform", [HECTARES, rasterio.Affine(100, 0, 500_000, 0, 100, 5_000_000)])
def test_sites_on_borders_get_the_cells_that_gdal_gives(transform, tmp_path):
    path = save(tmp_path / "a.tif", np.arange(64.0).reshape(1, 8, 8), transform=transform, nodata=np.nan)
    sites = pd.DataFrame(np.mgrid[-50:900:50, -50:900:50].reshape(2, -1).T + [500_000, 5_000_000])
    with rasterio.open(path) as file:
        expected = np.ravel(list(file.sample(sites.to_numpy().tolist())))
    np.testing.assert_array_equal(sn.gis.sample(read_raster(path), sites)["a"], expected)


@pytest.mark.parametrize("longitudes", [np.arange(-179.5, 180), np.arange(-180.0, 181), np.arange(360.0)])
def test_a_globe_and_a_window_across_the_date_line_have_their_true_areas(longitudes):
    world = ones(longitudes, np.arange(-89.5, 90), 4326)
    assert area(world) == pytest.approx(510_065_622, rel=1e-4)
    pacific = world.sel(x=abs(world.x % 360 - 180) < 10)
    assert area(pacific) == pytest.approx(area(world) * len(np.unique(pacific.x % 360)) / 360)
    sites = pd.DataFrame({"x": [175.2, -175.2, 184.8, 180, 20], "y": -15.2})
    np.testing.assert_array_equal(sn.gis.sample(pacific, sites)["a"], [1, 1, 1, 1, np.nan])


@pytest.mark.parametrize(
    ("crs", "lon", "lat"),
    [
        *((31253, 16.3, 48.2), (4807, 2.3, 48.8), (27572, 2.3, 48.8), (4813, 107, -6), (2053, 29, -26)),
        *((5513, 15, 50), (3460, 180, -17), (4326, 180, -17), (3413, 0, 89.95), (ROTATED_POLE, 10, 50)),
    ],
)
def test_a_grid_has_the_true_area_in_any_unit_and_on_any_meridian(crs, lon, lat):
    disc = gpd.GeoSeries([shapely.Point(0, 0).buffer(2e4, 64)], crs=f"+proj=laea +lon_0={lon} +lat_0={lat}")
    cells = sn.gis.grid(disc.to_crs(crs))
    assert cells["cell_area"].sum() == pytest.approx(400 * np.pi, rel=0.006)
    assert cells.to_crs(disc.crs).distance(shapely.Point(0, 0)).max() < 20_100


def test_an_outline_cut_at_the_date_line_gives_one_grid():
    halves = gpd.GeoSeries([shapely.box(179, 0, 180, 1), shapely.box(-180, 0, -179, 1)], crs=4326)
    cells = sn.gis.grid(halves, 0.01)
    expected = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(0, 0, 2, 1))[0]) / 1e6
    assert len(cells) == 20_000 and cells["cell_area"].sum() == pytest.approx(expected, rel=1e-3)


def test_a_crs_is_judged_on_the_whole_raster(monkeypatch):
    monkeypatch.setattr(rasters, "_CHUNK_CELLS", 30)
    arctic = ones(np.linspace(-6e6, 6e6, 15), np.linspace(6e6, -6e6, 15), 3413)
    result = Siting(("u", "v"), "EPSG:4326").apply(arctic, lambda cells: cells[["v"]], ["u", "v"])
    assert result["v"].count() == 225 and result["v"].max() == pytest.approx(90)
    with pytest.raises(ValueError, match="far outside"):
        Siting(("u", "v"), "EPSG:4326").table(arctic.assign_coords(x=arctic.x + 3e7), ["u", "v"])


@pytest.mark.parametrize(
    "change",
    [
        lambda r: r,
        lambda r: r.sel(band=[3, 1, 2]),
        lambda r: r.sel(band=[3, 2]),
        lambda r: r.sel(band=2),
        lambda r: r.sel(band=[2, 3]).to_dataset("band"),
    ],
)
@pytest.mark.parametrize("scales", [(0.1, 0.1, 0.1), (1, 0.1, 0.01)])
def test_bands_keep_their_own_names_scales_and_nodata(change, scales, tmp_path):
    values = layers(100, 200, 300)
    values[:, 0, 0] = -3000
    path = save(tmp_path / "a.tif", values, ("elev", "temp", "rain"), scales, nodata=-3000)
    expected = pd.DataFrame(
        [[np.nan] * 3, np.multiply([100, 200, 300], scales)], columns=["elev", "temp", "rain"]
    )
    found = sn.gis.sample(change(rioxarray.open_rasterio(path)), PLOTS)
    assert "temp" in found
    pd.testing.assert_frame_equal(found, expected[found.columns])


def test_a_band_added_to_a_dataset_does_not_get_the_files_scale_in_silence(tmp_path):
    stack = rioxarray.open_rasterio(save(tmp_path / "a.tif", layers(100), ["temp"], [0.1])).to_dataset("band")
    grid = ("y", "x")
    stack = stack.assign(slope=(grid, np.full((8, 8), 0.5)), soil=(grid, np.full((8, 8), "clay")))
    expected = {"temp": 10, "slope": 0.5, "soil": "clay"}
    assert sn.gis.sample(stack, PLOTS).iloc[0].to_dict() == expected
    with pytest.warns(sn.FitWarning, match="scale of 0.1"):
        assert sn.gis.sample(stack.rename({1: "temp"}), PLOTS).iloc[0].to_dict() == expected


def test_a_scale_that_may_have_been_applied_is_warned_of(tmp_path):
    path = save(tmp_path / "a.tif", layers(5123), scales=[1e-4], nodata=-3000)
    raw = rioxarray.open_rasterio(path, masked=True).load()
    in_place = raw.copy()
    in_place *= 1e-4
    assert sn.gis.sample(raw, PLOTS).iloc[0, 0] == pytest.approx(0.5123)
    for computed, said in ((raw * 1e-4, "have had"), (in_place, "have had"), (raw.where(raw > 0), "need")):
        with pytest.warns(sn.FitWarning, match=f"scale of 0.0001 .* taken to {said} them"):
            assert sn.gis.sample(computed, PLOTS).iloc[0, 0] == pytest.approx(0.5123)


def test_nodata_that_was_averaged_in_is_warned_of(tmp_path):
    values = layers(200)
    values[0, 0, 0] = -9999
    raster = rioxarray.open_rasterio(save(tmp_path / "a.tif", values, nodata=-9999))
    with pytest.warns(sn.FitWarning, match="nodata -9999 in its values"):
        sn.gis.sample(raster.coarsen(x=2, y=2).mean(), PLOTS)


@given(
    st.sampled_from([(0, 1), (-6000, 0), (-10_900, 8000), (0, 30_000), (-40_000, 60_000)]),
    st.sampled_from([-9999, -32768, 65535, -(2**31)]),
    st.sampled_from(["int32", "float32"]),
)
def test_undeclared_nodata_is_found_whatever_the_range_of_the_values(limits, code, dtype):
    values = np.random.default_rng(0).uniform(*limits, (300, 300)).astype(dtype)
    raster = xr.DataArray(values, {"y": np.arange(300), "x": np.arange(300)}, name="a")
    sites = pd.DataFrame({"x": [0, 5], "y": [0, 5]})
    np.testing.assert_array_equal(sn.gis.sample(raster, sites)["a"], values[[0, 5], [0, 5]])
    values[0] = code
    with pytest.warns(sn.FitWarning, match="undeclared nodata"):
        np.testing.assert_array_equal(sn.gis.sample(raster, sites)["a"], [np.nan, values[5, 5]])


def test_255_is_nodata_beside_percentages_but_not_in_a_mask_or_an_image(tmp_path):
    def corner(values):
        values = np.resize(values, (1, 32, 32)).astype("uint8")
        values[0, 0, 0] = 255
        return sn.gis.sample(read_raster(save(tmp_path / "a.tif", values)), PLOTS).iloc[0, 0]

    assert corner([0, 255]) == corner(range(256)) == corner([0, 85, 170]) == 255
    with pytest.warns(sn.FitWarning, match="holds 255"):
        assert np.isnan(corner(range(101)))


def test_the_fourth_band_of_bytes_hides_cells_only_if_it_is_a_mask(tmp_path):
    values = layers(10, 20, 30, 255, dtype="uint8")
    values[3, 0, 0] = 0
    named = read_raster(save(tmp_path / "a.tif", values, ("a", "b", "c", "water")))
    assert sn.gis.sample(named, PLOTS).iloc[0].tolist() == [10, 20, 30, 0]
    assert read_raster(save(tmp_path / "b.tif", values)).count().to_array().to_numpy().tolist() == [63] * 3
    with pytest.warns(sn.FitWarning, match="tagged as alpha"):
        assert read_raster(save(tmp_path / "c.tif", values // 2))["band_1"].count() == 64


def test_layers_that_the_model_does_not_read_never_repeat_cells():
    raster = ones([0.0, 1], [0.0, 1], 4326)
    monthly = raster.assign(rain=(("month", "y", "x"), np.arange(48.0).reshape(12, 2, 2)))
    table = Siting(None, None).table
    assert len(table(monthly, [])) == len(table(monthly, ["a"])) == 4
    assert len(table(raster.expand_dims(year=[1, 2]), ["a"])) == 4
    assert len(table(monthly, ["rain", "month"])) == 48
    for columns in (["rain"], ["rain", "season"]):
        with pytest.raises(ValueError, match="rain varies by month"):
            table(monthly.assign_coords(season=("month", np.arange(12) // 3)), columns)


def test_a_crs_that_needs_a_sidecar_is_written_and_a_stale_one_removed(tmp_path):
    for crs, files in ((ROTATED_POLE, 2), ("EPSG:4326", 1)):
        write_raster(ones([0.0, 1], [0.0, 1], crs), tmp_path / "a.tif")
        assert pyproj.CRS(read_raster(tmp_path / "a.tif").rio.crs).equals(crs, ignore_axis_order=True)
        assert len(list(tmp_path.iterdir())) == files


def test_every_point_of_a_multipoint_is_counted(tmp_path):
    raster = read_raster(save(tmp_path / "a.tif", layers(1)))
    trees = gpd.GeoDataFrame(
        geometry=[shapely.MultiPoint(PLOTS.to_numpy()), shapely.Point(PLOTS.iloc[0])], crs=32631
    )
    assert sn.gis.count(raster, trees)["count"].loc[lambda n: n > 0].to_dict() == {0: 2, 63: 1}
    with pytest.warns(sn.FitWarning, match="1 of 2 rows hold several points"):
        sn.gis.sample(raster, trees)


CELLS = pd.DataFrame({"x": 500_050 + 100 * np.arange(8), "y": 5_000_750})


@pytest.mark.parametrize("scale", [1, 0.01])
@pytest.mark.parametrize(
    "compute",
    [
        lambda r: (r == 3).astype("uint8"),
        lambda r: (r == 3) * 1.0,
        lambda r: 100 * r.isin([2, 3]),
        lambda r: (r > 2).astype(int).to_dataset("band"),
        lambda r: (r == 3).rolling(x=2, min_periods=1).mean(keep_attrs=True),
    ],
)
def test_the_result_of_a_comparison_inherits_neither_nodata_nor_scale(compute, scale, tmp_path):
    cover = rioxarray.open_rasterio(
        save(tmp_path / "a.tif", layers(1) * np.int16([1, 2, 3, 3, 4, 1, 3, 2]), scales=[scale], nodata=0)
    )
    # Older versions of xarray drop the attributes unless they are asked to keep them.
    with xr.set_options(keep_attrs=True):
        result = compute(cover)
    with pytest.warns(sn.FitWarning, match="0 is a value"):
        found = sn.gis.sample(result, CELLS)
    expected = result[1] if isinstance(result, xr.Dataset) else result[0]
    np.testing.assert_array_equal(found.iloc[:, 0], expected[0])


def test_nodata_that_may_be_a_value_is_never_dropped_in_silence(tmp_path):
    classes = layers(1, dtype="uint8") * np.uint8([0, 1, 2, 3, 4, 1, 2, 3])
    cover = rioxarray.open_rasterio(save(tmp_path / "a.tif", classes, nodata=0))
    assert sn.gis.sample(cover, CELLS).isna().sum().item() == 1
    with xr.set_options(keep_attrs=True):
        with pytest.warns(sn.FitWarning, match="0 is taken to be nodata still"):
            sn.gis.sample(cover % 3, CELLS)
        (cover == 3).astype("uint8").rio.to_raster(tmp_path / "b.tif")
    for read in (read_raster, rioxarray.open_rasterio):
        with pytest.warns(sn.FitWarning, match="taken for a mask"):
            assert sn.gis.sample(read(tmp_path / "b.tif"), CELLS).count().item() == 2


def test_a_projection_whose_axis_runs_west_has_true_areas_and_places():
    usual = "+proj=lcc +lat_1=65 +lat_0=65 +lon_0=-19.02212500 +ellps=danish"
    disc = gpd.GeoSeries([shapely.Point(-150_000, -100_000).buffer(2e4, 64)], crs=usual)
    mirrored = disc.affine_transform([-1, 0, 0, 1, 0, 0]).set_crs(3052, allow_override=True)
    cells, expected = sn.gis.grid(mirrored, 1000), sn.gis.grid(disc, 1000)
    assert cells["cell_area"].sum() == pytest.approx(expected["cell_area"].sum(), rel=1e-6)
    # Reykjavik lies at 64.1 N and 22 W.
    lon, lat = systems.move(np.array([150_000.0]), np.array([-100_000.0]), 3052, 4326, "sites")
    assert (lon[0], lat[0]) == pytest.approx((-22.1, 64.07), abs=0.05)


def test_an_area_that_cannot_be_measured_on_the_ground_is_warned_of():
    square = gpd.GeoSeries([shapely.box(3e5, 3e5, 3.1e5, 3.1e5)], crs=22700)
    with pytest.warns(sn.FitWarning, match="area on the map"):
        assert sn.gis.grid(square, 1000)["cell_area"].sum() == pytest.approx(100)
    with pytest.warns(sn.FitWarning, match="beyond the edge of the map"):
        area(ones(np.linspace(-1.7e7, 1.7e7, 9), np.linspace(-8e6, 8e6, 9), "ESRI:54009"))


@pytest.mark.parametrize("code", [4326, 4269, 3035, 4258, 4283, 2180, 2193, 31467, 3413, 5513, 27700])
def test_the_esri_spelling_of_a_system_is_known_by_its_code(code):
    esri = pyproj.CRS(code).to_wkt("WKT1_ESRI")
    for spelling in (esri, rasterio.crs.CRS.from_wkt(esri), pyproj.CRS(esri).to_wkt()):
        assert systems.as_text(spelling) == f"EPSG:{code}"


def test_a_system_with_a_known_name_and_other_numbers_gets_no_code():
    esri = pyproj.CRS(3035).to_wkt("WKT1_ESRI")
    for changed in (esri.replace("4321000", "4321001"), esri.replace('"Meter",1.0', '"Kilometer",1000.0')):
        assert changed != esri and systems.as_text(changed).startswith("PROJCRS")
