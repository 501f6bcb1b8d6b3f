"""Wide tables in Python and in the shell, against pandas' own reshaping."""

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sivi_numpyro as sn
from sivi_numpyro.cli import inputs
from sivi_numpyro.cli.arguments import build_parser
from tests.cli.running import run

pytestmark = pytest.mark.filterwarnings("error::sivi_numpyro.FitWarning")

HISTORY = "site,y.1,y.2,elev,date.1,date.2\na,0,1,1.5,3,9\nb,1,NA,2.5,4,NA\n"
CORES = '"","Brachy","PHTH","sp 3"\n"1",17,5,0\n"2",2,0,16\n'


def table_of(*names):
    return pd.DataFrame([np.arange(len(names))], columns=names)


@given(st.sampled_from([".", "_", "", " "]), st.integers(2, 12), st.randoms())
def test_numbered_columns_are_paired_by_number_in_any_order(separator, count, random):
    names = [f"{stem}{separator}{k + 1}" for stem in ("y", "date") for k in range(count)] + ["year", "y_m"]
    wide = pd.DataFrame(np.random.default_rng(count).normal(size=(4, len(names))), columns=names)
    wide = wide.mask(wide > 1).assign(row=[1, 2, 3, 4])
    expected = pd.wide_to_long(wide, ["y", "date"], "row", "visit", separator).sort_index().reset_index()
    random.shuffle(names)
    found = sn.to_long(wide[names], "visit", ["y", "date"])
    pd.testing.assert_frame_equal(found, expected, check_like=True)


@pytest.mark.parametrize("columns", ["sp1:sp3", ["sp1", "sp2:sp3"], pd.Index(["SP1", "sp2", "sp3"])])
def test_species_keep_their_names(columns):
    wide = pd.DataFrame({"x": [0.5, 1.5], "sp1": [0, 1], "sp2": [2, 3], "sp3": [4, 5], "y": [7, 8]})
    expected = wide.melt(["x", "y"], var_name="species", value_name="count").sort_values(["x", "species"])
    for frame in (wide, pl.from_pandas(wide), wide.iloc[:, ::-1]):
        found = sn.to_long(frame, "species", {"count": columns})
        assert found[expected.columns].to_dict("list") == expected.to_dict("list")


def test_geometry_dates_and_suffixes_of_text_survive():
    days = pd.to_datetime(["2020-05-01", "2020-05-02"])
    wide = gpd.GeoDataFrame(
        {"n_am": [0, 1], "n_pm": [2, 3], "day_pm": np.nan, "day_am": days},
        geometry=gpd.points_from_xy([0, 1], [0, 1], crs=4326),
    )
    found = sn.to_long(wide, "time", {"n": "n_am:n_pm", "day": "day_pm:day_am"})
    assert found.crs == 4326 and found.geometry.x.tolist() == [0, 0, 1, 1]
    assert found["time"].tolist() == ["am", "pm"] * 2 and found["n"].tolist() == [0, 2, 1, 3]
    assert found["day"].dtype.kind == "M" and found["day"].dropna().tolist() == days.tolist()


@pytest.mark.parametrize(
    ("names", "columns", "message"),
    [
        (("y1", "y2", "date1"), ["y", "date"], "date has no column to go with 'y2'"),
        (("y1", "y2", "x", "y"), "y", "has a column 'y' already"),
        (("y1", "y.1", "y2"), "y", "'y1' and 'y.1' mean the same"),
        (("a", "b"), "y", "no columns are numbered as y.1"),
        (("cod", "Total", "dab"), {"n": "cod:dab"}, "'Total' looks like a summary"),
        (("cod", "dab"), {"n": "cod:dabs"}, "n: there is no column 'dabs'; did you mean 'dab'"),
        (("cod", "dab", "cod"), {"n": "cod:dab"}, "'cod' occurs twice"),
        (("cod", "dab"), [], "others for the columns to stack"),
    ],
)
def test_a_doubtful_layout_is_refused(names, columns, message):
    with pytest.raises(ValueError, match=message):
        sn.to_long(table_of(*names), "visit", columns)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (table_of("y1", "y2", "y3 (late)"), r"'y3 \(late\)' is not among them"),
        (table_of("y1", "yy2", "y3"), "their numbers skip"),
        (pd.DataFrame({"y1": [1, None], "y2": [None, 3]}), "empty cells and no zeros"),
    ],
)
def test_a_likely_loss_is_warned_of(table, message):
    with pytest.warns(sn.FitWarning, match=message):
        sn.to_long(table, "visit", "y")


def test_a_wide_table_given_as_a_long_one_is_told_so(tmp_path):
    with pytest.raises(ValueError, match="table is wide, with a column for each visit or species"):
        sn.SpatialGLMM("count ~ species", "poisson").fit(table_of("column_1", *"ABCDEFGHIJ"))
    (path := tmp_path / "a.csv").write_text(HISTORY)
    for options, name in (([], "y"), (["--wide", "visit", "y"], "date")):
        status, _, err = run("fit", path, "y ~ date", "--family", "occupancy", "--site", "site", *options)
        assert status == 1 and "the table is wide" in err and f"--wide visit {name}" in err


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, columns, *words, other=""):
        (tmp_path / "a.csv").write_text(text)
        (tmp_path / "b.csv").write_text(other)
        return inputs.table(build_parser().parse_args(["fit", "a.csv", "", *words]), columns)

    return read


@pytest.mark.parametrize(
    "text",
    [
        HISTORY,
        "Spring survey of the marsh\n\n" + HISTORY.replace(",", ";").replace(".5", ",5").replace("y.", "Y "),
        HISTORY.replace(",", " "),
    ],
)
def test_the_shell_stacks_a_file_as_people_save_it(read, text):
    found = read(text, ["y", "elev", "date", "row", "visit"], "--wide", "visit", "y", "date")
    expected = {"elev": [1.5, 1.5, 2.5, 2.5], "row": [1, 1, 2, 2], "visit": [1, 2, 1, 2]}
    assert found.fillna(-1).to_dict("list") == expected | {"y": [0, 1, 1, -1], "date": [3, 9, 4, -1]}


def test_the_shell_names_the_cell_of_the_wide_file(read):
    with pytest.raises(ValueError, match="'1x' in column 'y.1' on line 3"):
        read(HISTORY.replace("b,1", "b,1x"), ["y"], "--wide", "visit", "y")


def test_a_table_of_sites_is_joined_by_its_labels_and_not_by_position(read):
    words = ["--wide", "species", "count=Brachy:sp 3", "--join", "b.csv"]
    found = read(CORES, ["count", "species", "x"], *words, other='"","x"\n"3",9\n"2",1.5\n"1",0.5\n')
    assert found["count"].tolist() == [17, 5, 0, 2, 0, 16] and found["x"].tolist() == [0.5] * 3 + [1.5] * 3
    for other, message in (
        (",x\n1,0.5\n", "no row for column_1 2, which is on line 3"),
        (",x\n1,0.5\n2,1\n2,3\n", "column_1 2 has several rows"),
        ("core,x\n1,0.5\n2,1\n", "no column 'core'.*first column of its file"),
    ):
        with pytest.raises(ValueError, match=message):
            read(CORES, ["count", "x"], *words, other=other)
    with pytest.raises(ValueError, match="has a column 'elev' too"):
        read(HISTORY, ["elev"], "--join", "b.csv", other="site,elev\na,1\nb,2\n")
