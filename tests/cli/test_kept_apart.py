"""What the user lists apart stays apart: values, labels and keys. A process that is ended leaves no file."""

import os
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely

import sivi_numpyro as sn
from sivi_numpyro.cli.tables import read_table, write_table
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.gis.vector_files import write_vector
from tests.cli.running import run

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

SEAS = ["North  Sea", "North Sea", "NA", "1.0", "Baie\u0301", "Sound, inner"]
REST = ["--set", "sea=NA"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("apart"), np.random.default_rng(0)
    sea, year = random.integers(6, size=200), random.choice([2015, 2017], 200)
    table = pd.DataFrame({"sea": np.array(SEAS)[sea], "year": year, "v": random.normal(10 + sea, 0.1)})
    sn.SpatialGLMM("v ~ sea + C(year)").fit(table, num_draws=400, progress_bar=False).save(folder / "fit.nc")
    x, y = np.mgrid[:4, :5].reshape(2, -1)
    pd.DataFrame({"x": x, "y": y, "region": ["a", "b"] * 10}).to_csv(folder / "grid.csv", index=False)
    return folder


@pytest.fixture(autouse=True)
def inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


@pytest.mark.parametrize(
    ("options", "index", "expected"),
    [
        (["--set", "year=2015,2017", *REST, "--by", "region"], ["year", "region"], [120] * 4),
        (["--set", "year=2015", "--set", "year=2017", *REST], ["year"], [240] * 2),
        (["--set", "year=2015,2017", "--set", 'sea=1.0,"Sound, inner"'], ["year", "sea"], [260, 300] * 2),
    ],
)
def test_a_total_never_adds_up_the_values_of_set(options, index, expected):
    status, _, err = run("total", "fit.nc", "grid.csv", *options, "--out", "totals.csv")
    assert (status, err) == (0, "")
    totals = pd.read_csv("totals.csv")
    assert list(totals)[: len(index)] == index
    np.testing.assert_allclose(totals["mean"], expected, rtol=0.01)


def test_set_does_not_pile_up_a_table_that_has_each_year():
    grid = pd.read_csv("grid.csv")
    pd.concat([grid.assign(Year=2015), grid.assign(Year=2017)]).to_csv("years.csv", index=False)
    assert "--by year" in run("total", "fit.nc", "years.csv", "--set", "year=2015", *REST)[2]
    assert run("predict", "fit.nc", "years.csv", "--set", "year=2015", *REST, "--out", "out.csv")[0] == 0
    cells = pd.read_csv("years.csv").rename(columns={"Year": "year"})
    gpd.GeoDataFrame(cells, geometry=gpd.points_from_xy(cells.x, cells.y), crs=4326).to_file("years.gpkg")
    assert "for all 2 values of year; give --by year" in run("total", "fit.nc", "years.gpkg", *REST)[2]
    assert run("total", "fit.nc", "years.gpkg", *REST, "--by", "year")[::2] == (0, "")


def test_each_combination_gets_a_band():
    lists = ["--set", "year=2015,2017", "--set", "sea=NA,1.0", "--coords", "x", "y"]
    assert run("predict", "fit.nc", "grid.csv", *lists, "--out", "out.tif")[0] == 0
    written = rioxarray.open_rasterio("out.tif")
    assert written.long_name[1] == "mean year, sea=2015, NA"
    np.testing.assert_allclose(written[:4].mean(["x", "y"]), [13, 12, 13, 12], rtol=0.01)


@pytest.mark.parametrize("name", ["seas.csv", "seas.parquet", "seas.xlsx"])
def test_labels_are_read_as_python_has_them(name):
    write_table(pd.DataFrame({"sea": SEAS, "year": 2015}), name)
    assert run("predict", "fit.nc", name, "--out", "out.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], 10 + np.arange(6), atol=0.1)


def test_a_typed_file_keeps_its_dates_and_the_order_of_its_categories():
    table = pd.DataFrame({"day": pd.to_datetime(["2020-01-05", "2021-02-01"]), "code": ["1.1", "1.10"]})
    table["size"] = pd.Categorical(["small", "large"], ["small", "large"])
    table.to_parquet("typed.parquet")
    found = read_table("typed.parquet", list(table), either=["code"])
    assert found.to_dict("list") == table.to_dict("list") and found["size"].dtype == table["size"].dtype


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "parquet", "csv"])
def test_long_keys_survive_a_missing_one(suffix):
    keys = pd.array([2**59 + 1, None, 2**59 + 3], "Int64")
    cells = gpd.GeoDataFrame(
        {"cell": keys, "year": 2015}, geometry=gpd.points_from_xy([1] * 3, [2] * 3), crs=4326
    )
    getattr(cells, f"to_{suffix}" if suffix in ("parquet", "csv") else "to_file")(name := f"cells.{suffix}")
    for out, read in (("out.csv", pd.read_csv), ("out.xlsx", pd.read_excel)):
        assert run("predict", "fit.nc", name, *REST, "--out", out)[0] == 0
        assert read(out, dtype=str)["cell"].dropna().tolist() == [str(2**59 + 1), str(2**59 + 3)]
    assert read_table(name, ["cell"], either=["cell"])["cell"].nunique() == 2


def test_edits_in_an_open_geopackage_are_read_and_do_not_outlive_it(tmp_path):
    plots = gpd.GeoDataFrame({"v": [1]}, geometry=[shapely.Point(1, 2)], crs=4326)
    plots.to_file(path := tmp_path / "a.gpkg", layer="plots", SPATIAL_INDEX="NO")
    with closing(sqlite3.connect(path)) as editor:
        editor.executescript("pragma journal_mode = wal; update plots set v = 101")
        assert read_table(path, ["v"])["v"].item() == 101
        log = (tmp_path / "a.gpkg-wal").read_bytes()
    (tmp_path / "a.gpkg-wal").write_bytes(log)
    write_vector(plots, path)
    assert os.listdir(tmp_path) == ["a.gpkg"]


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%d.%m.%Y", "%d %b %Y", "%Y/%m/%d", "%m/%d/%y %H:%M", "%Y-%m-%d"]
)
def test_text_that_holds_dates_gets_advice_on_dates(form):
    days = pd.date_range("2020-01-05", periods=40, freq="9D")
    pd.DataFrame({"day": days.strftime(form), "v": range(40)}).to_csv("days.csv", index=False)
    for table in (pd.read_csv("days.csv"), read_table("days.csv", ["day"])):
        advice = r"holds dates as text.*(year-month-day|I\(day\))"
        with (
            pytest.raises(ValueError, match=advice)
            if "." in form
            else pytest.warns(sn.FitWarning, match=advice)
        ):
            Expression.learn("day", table, factor=None)
        if form != "%Y-%m-%d":
            with pytest.raises(ValueError, match=advice):
                Expression.learn("I(day)", table)


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 reads no date before 1677")
def test_dates_of_any_century_count_days():
    table = pd.DataFrame({"day": np.array(["1600-05-01", "2400-05-01"], "datetime64[s]")})
    assert np.diff(Expression.learn("day", table).numbers(table)) == 2 * 146_097


@pytest.mark.skipif(os.name == "nt", reason="Windows ends a process without a signal")
@pytest.mark.parametrize(
    ("name", "work"),
    [("SIGTERM", "time.sleep(60)"), ("SIGHUP", "hashlib.pbkdf2_hmac('sha1', b'', b'', 10**9)")],
)
def test_a_process_that_is_ended_keeps_the_old_file_and_leaves_no_other(name, work, tmp_path):
    (tmp_path / "out.csv").write_text("old")
    code = f"""
import hashlib, signal, tempfile, time
from sivi_numpyro import cli, files
def run(argv):
    with files.atomic_path("out.csv"), tempfile.TemporaryDirectory():
        print(flush=True)
        {work}
signal.signal(signal.{name}, signal.SIG_DFL)
cli.run = run
cli.main()
"""
    env = os.environ | {"TMPDIR": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=tmp_path, env=env, stdout=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        assert len(os.listdir(tmp_path)) == 3
        process.send_signal(number := getattr(signal, name))
        assert process.wait(30) in (-number, 128 + number)
    assert os.listdir(tmp_path) == ["out.csv"] and (tmp_path / "out.csv").read_text() == "old"
