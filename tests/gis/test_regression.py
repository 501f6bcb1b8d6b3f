"""GIS data go through a regression as the same plain table would."""

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr

import sivi_numpyro as sn
from sivi_numpyro.regression.building import settling

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rioxarray")

UTM, SMALL = "EPSG:32631", {"rank": 12, "range": 3000.0}
QUIETLY = {"num_draws": 400, "progress_bar": False}
COLUMNS = ["mean", "sd", "lower", "upper", "median"]


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    east, north, elev = random.uniform(0, 1, (3, 150))
    z = 2 * elev + np.sin(4 * east) + random.normal(0, 0.2, 150)
    return pd.DataFrame({"east": 5e5 + 8000 * east, "north": 5e6 + 6000 * north, "elev": elev, "z": z})


@pytest.fixture(scope="module")
def sites(table):
    return gpd.GeoDataFrame(
        table[["elev", "z"]], geometry=gpd.points_from_xy(table.east, table.north), crs=UTM
    )


@pytest.fixture(scope="module")
def fitted(sites, tmp_path_factory):
    path = tmp_path_factory.mktemp("gis") / "fit.nc"
    sn.SpatialGLMM("z ~ elev", **SMALL).fit(sites, **QUIETLY).save(path)
    return sn.load(path)


@pytest.fixture(scope="module")
def by_columns(table):
    return sn.SpatialGLMM("z ~ elev", coords=("east", "north"), crs=UTM, **SMALL).fit(table, **QUIETLY)


@pytest.fixture
def raster():
    elev = np.random.default_rng(1).uniform(0, 1, (6, 8))
    elev[2, 3] = np.nan
    axes = {"y": 5_005_500 - 1000 * np.arange(6.0), "x": 500_500 + 1000 * np.arange(8.0)}
    return xr.Dataset({"elev": (("y", "x"), elev)}, axes).rio.write_crs(UTM)


@pytest.fixture
def districts():
    shapes = [shapely.box(i, j, i + 1, j + 1) for i in range(3) for j in range(2)] + [shapely.box(5, 5, 6, 6)]
    return gpd.GeoDataFrame({"id": range(1, 8), "n": [3, 5, 2, 8, 9, 4, 1]}, geometry=shapes, crs=4326)


def test_points_give_the_fit_that_their_coordinates_do_in_any_crs(fitted, by_columns, table, sites):
    assert fitted.crs == UTM and fitted.coord_kind == "projected"
    pd.testing.assert_frame_equal(fitted.summary(), by_columns.summary())
    elsewhere = sites.to_crs(4326).set_axis(np.arange(150) // 2)
    for model in (fitted, by_columns):
        result = model.predict(elsewhere)
        assert result.geometry.equals(elsewhere.geometry) and result.crs == elsewhere.crs
        np.testing.assert_allclose(result["mean"], by_columns.predict(table)["mean"], atol=1e-3)
    assert list(by_columns.predict(sites.join(table[["east", "north"]]))) == COLUMNS
    with pytest.raises(ValueError, match="needs a GeoDataFrame"):
        fitted.predict(table)
    assert list(fitted.predict(table, field=False)) == COLUMNS


def test_a_raster_gives_a_raster_and_totals(fitted, by_columns, raster):
    cells = raster.to_dataframe().reset_index().rename(columns={"x": "east", "y": "north"})
    expected = by_columns.predict(cells)
    result = fitted.predict(raster.transpose("x", "y"))
    assert result.rio.crs == UTM and result.rio.transform() == raster.rio.transform()
    np.testing.assert_allclose(result[COLUMNS].to_dataframe()[COLUMNS], expected, rtol=1e-5)
    assert np.isnan(result["mean"][2, 3]) and result["mean"].count() == 47
    # Near its central meridian, UTM shrinks lengths by 0.9996.
    total = fitted.total(raster.expand_dims(year=[1, 2]), weight="cell_area", by="year")
    np.testing.assert_allclose(
        total["mean"], by_columns.total(cells.dropna())["mean"].item() / 0.9996**2, 1e-4
    )
    np.testing.assert_allclose(
        fitted.effect("field", raster)["mean"].to_numpy().ravel(),
        by_columns.effect("field", cells)["mean"].where(cells["elev"].notna()),
    )


def test_a_raster_must_name_its_bands(fitted, raster):
    with pytest.raises(ValueError, match=r"no 'elev'; its bands are \['slope'\]"):
        fitted.predict(raster.rename(elev="slope"))
    with pytest.warns(sn.FitWarning, match="taken to be elev"):
        assert fitted.predict(raster["elev"].rename(None)).equals(fitted.predict(raster))


def test_a_raster_with_a_chunk_of_nothing_but_nodata(fitted, raster, monkeypatch):
    raster["elev"][:2] = np.nan
    whole = fitted.predict(raster)
    monkeypatch.setattr("sivi_numpyro.gis.rasters._CHUNK_CELLS", 8)
    xr.testing.assert_allclose(fitted.predict(raster), whole)


def test_points_are_counted_in_their_cells(raster, sites, table):
    with pytest.warns(sn.FitWarning, match="not counted"):
        cells = sn.gis.count(raster.transpose("x", "y"), sites.to_crs(4326))
    edges = (5e6 + 1000 * np.arange(7), 5e5 + 1000 * np.arange(9))
    expected = np.histogram2d(table.north, table.east, edges)[0][::-1]
    assert cells["count"].tolist() == expected[raster["elev"].notnull()].tolist()
    np.testing.assert_array_equal(sn.gis.sample(raster, cells)["elev"], cells["elev"])


def test_the_crs_says_whether_sites_are_degrees_or_is_refused(sites):
    def settled(frame, **options):
        return settling.settled(sn.SpatialGLMM("z ~ elev", **options), frame)

    assert settled(sites.to_crs(4326))[0].coord_kind == "lonlat"
    spec, moved = settled(sites.to_crs(4326), crs=sites.crs)
    np.testing.assert_allclose(moved[spec.coords[0]], sites.geometry.x)
    assert settled(pd.DataFrame(sites))[0].coords is None
    assert (
        settling.settled(sn.SpatialGLMM("z ~ elev - field()"), sites.set_crs(None, allow_override=True))[
            0
        ].coords
        is None
    )
    with pytest.raises(ValueError, match="are not degrees"):
        settled(sites.set_crs(4326, allow_override=True))
    with pytest.raises(ValueError, match="look like degrees"):
        settled(sites.assign(a=3.0, b=45.0), coords=("a", "b"), crs=UTM)
    with pytest.warns(sn.FitWarning, match="no CRS"):
        settled(sites.set_crs(None, allow_override=True))


@pytest.mark.filterwarnings("ignore:The weights matrix")
def test_polygons_and_libpysal_give_the_same_neighbours_and_no_field(districts):
    def pairs(frame, neighbours=None):
        spec = settling.settled(sn.SpatialGLMM("n ~ areas(id)", "poisson", neighbours=neighbours), frame)[0]
        assert spec.coords is None
        return set(spec.neighbours)

    own, plain, by_id = pairs(districts), pd.DataFrame(districts), districts.set_index("id")
    assert {("1", "4"), ("7", "7")} < own and ("1", "5") not in own
    assert pairs(plain, districts) == own
    assert pairs(plain, libpysal.weights.Queen.from_dataframe(by_id, use_index=True)) == own
    assert pairs(plain, libpysal.graph.Graph.build_contiguity(by_id, rook=False)) == own
    with pytest.raises(ValueError, match="by position"):
        pairs(plain, libpysal.graph.Graph.build_contiguity(districts))
    with pytest.raises(ValueError, match="needs the option neighbours, or a GeoDataFrame of polygons"):
        pairs(plain)


def test_a_field_is_mapped_with_its_band(fitted, sites, raster):
    expected = fitted.effect("field", sites)
    for ax, name in zip(sn.plots.effect(fitted, "field", sites), ("lower", "mean", "upper"), strict=True):
        np.testing.assert_allclose(ax.collections[0].get_array(), expected[name])
        assert (ax.get_title(), ax.get_xlabel()) == (name, "Easting (km)")
    cells = sn.plots.effect(fitted, "field", raster)[1].collections[0].get_array()
    np.testing.assert_allclose(cells.filled(np.nan)[::-1], fitted.effect("field", raster)["mean"])
