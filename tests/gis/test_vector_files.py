import json
import shutil
import subprocess
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

from sivi_numpyro.cli.tables import cells, read_table
from sivi_numpyro.gis.vector_files import write_vector

SITES = gpd.GeoDataFrame(
    {"Count": [3, 0, 12], "depth": [1.5, np.nan, 7], "habitat": ["forêt", "open", "forêt"]},
    geometry=gpd.points_from_xy([325e3, 326e3, 327e3], [673e3, 675e3, 674e3]),
    crs=27700,
)
NAMES = ["count", "depth", "habitat"]


def assert_same(path, **options):
    found = read_table(path, NAMES, **options)
    np.testing.assert_array_equal(found[["count", "depth"]], SITES[["Count", "depth"]])
    assert found["habitat"].tolist() == SITES["habitat"].tolist()
    np.testing.assert_allclose(found.to_crs(27700).get_coordinates(), SITES.get_coordinates(), atol=0.02)


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "parquet"])
@pytest.mark.parametrize("crs", [27700, 4326])
def test_each_format_gives_the_same_table_and_sites(suffix, crs, tmp_path):
    getattr(SITES.to_crs(crs), "to_parquet" if suffix == "parquet" else "to_file")(tmp_path / f"a.{suffix}")
    assert_same(tmp_path / f"a.{suffix}")


def test_geojson_in_utf16_with_numbers_as_text(tmp_path):
    text = SITES.astype({"Count": str}).to_json(to_wgs84=True, ensure_ascii=False)
    (tmp_path / "a.json").write_text(text, encoding="utf-16")
    assert_same(tmp_path / "a.json")


def test_shapefiles_in_upper_case_zipped_or_with_no_encoding(tmp_path):
    SITES.to_file(tmp_path / "a.shp")
    (tmp_path / "a.cpg").unlink()
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        for part in list(tmp_path.glob("a.*")):
            archive.write(part.rename(part.with_name(part.name.upper())), f"folder/{part.name}")
    assert_same(tmp_path / "A.SHP")
    assert_same(tmp_path / "b.zip")
    SITES.to_file(tmp_path / "c.shp", encoding="cp1252")
    assert_same(tmp_path / "c.shp")
    (tmp_path / "c.cpg").unlink()
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        assert_same(tmp_path / "c.shp")
    (tmp_path / "c.dbf").unlink()
    with pytest.raises(ValueError, match="lacks its .dbf"):
        assert_same(tmp_path / "c.shp")


def test_a_geopackage_with_several_layers_needs_one_named(tmp_path, monkeypatch):
    SITES[:1].to_file(tmp_path / "a.gpkg", layer="old")
    SITES.to_file(tmp_path / "a.gpkg", layer="new")
    with pytest.raises(ValueError, match="choose one with --layer"):
        assert_same(tmp_path / "a.gpkg")
    assert_same(tmp_path / "a.gpkg", layer="new")
    monkeypatch.setattr(cells, "MAX_CELLS", 11)
    with pytest.raises(ValueError, match="limit of 11 cells"):
        assert_same(tmp_path / "a.gpkg", layer="new")


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp"])
def test_a_file_that_is_cut_short_is_refused(suffix, tmp_path):
    SITES.to_file(path := tmp_path / f"a.{suffix}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="damaged|not valid JSON"):
        read_table(path, NAMES)


def test_a_crs_that_is_only_linked_to_is_not_followed(tmp_path):
    (tmp_path / "crs.wkt").write_text(SITES.crs.to_wkt())
    linked = {"crs": {"type": "link", "properties": {"href": str(tmp_path / "crs.wkt")}}}
    (tmp_path / "a.geojson").write_text(json.dumps(json.loads(SITES.to_json()) | linked))
    with pytest.raises(ValueError, match="a named CRS"):
        read_table(tmp_path / "a.geojson", NAMES)


def test_a_written_geopackage_keeps_columns_whose_names_clash(tmp_path):
    write_vector(SITES.assign(fid=[7, 7, 7], geom="a", count=0.5), tmp_path / "a.gpkg")
    found = gpd.read_file(tmp_path / "a.gpkg")
    assert found.crs == SITES.crs and found.geom_equals(SITES.geometry).all()
    pd.testing.assert_series_equal(
        found.iloc[0, :-1],
        pd.Series(
            {"Count_": 3, "depth": 1.5, "habitat": "forêt", "fid": 7, "geom": "a", "count": 0.5}, name=0
        ),
    )
    if shutil.which("ogrinfo"):
        about = subprocess.run(["ogrinfo", "-so", "-al", tmp_path / "a.gpkg"], capture_output=True, text=True)
        assert (
            "Feature Count: 3" in about.stdout
            and "British National Grid" in about.stdout
            and not about.stderr
        )


def test_a_geopackage_in_kilometres_keeps_its_places(tmp_path):
    sites = gpd.GeoDataFrame(
        geometry=gpd.points_from_xy([580], [676]), crs="+proj=utm +zone=32 +datum=WGS84 +units=km"
    )
    write_vector(sites, tmp_path / "sites.gpkg")
    found = gpd.read_file(tmp_path / "sites.gpkg").to_crs(32632).get_coordinates()
    assert found.to_numpy().round().tolist() == [[580_000, 676_000]]
