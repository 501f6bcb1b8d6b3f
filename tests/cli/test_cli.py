import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sivi_numpyro as sn
from sivi_numpyro.cli import arguments, outputs
from sivi_numpyro.families.table import FAMILIES, LIKELIHOODS
from tests.cli.running import run

FIT = ["count ~ `tree cover` + soil", "--family", "poisson", "--coords", "x", "y"]
OPTIONS = ["--offset", "log(effort)", "--groups", "team", "--rank", "12", "--range", "0.5", "--draws", "400"]


@pytest.fixture(scope="module")
def survey():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.uniform(0.5, 1.5, (200, 4)), columns=["x", "y", "tree cover", "effort"])
    frame = frame.assign(soil=random.choice(["clay", "tourbière"], 200), team=random.integers(1, 5, 200))
    rate = np.exp(1 + frame["tree cover"] + 0.5 * np.sin(3 * frame["x"]))
    frame["count"] = random.poisson(frame["effort"] * rate)
    frame.loc[7, "tree cover"] = np.nan
    return frame


@pytest.fixture(scope="module")
def folder(tmp_path_factory, survey):
    folder = tmp_path_factory.mktemp("cli")
    survey.to_csv(folder / "survey.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def fit_output(folder):
    return run("fit", folder / "survey.csv", *FIT, *OPTIONS, "--out", folder / "fit.nc")


@pytest.fixture
def saved(folder, fit_output):
    assert fit_output[0] == 0, fit_output[2]
    return folder / "fit.nc"


def test_fit_reports_the_true_effect_and_the_dropped_row(fit_output):
    status, out, err = fit_output
    assert status == 0
    mean, sd = map(float, re.search(r"^tree cover +(\S+) +(\S+)", out, re.MULTILINE).groups())
    assert abs(mean - 1) < 3 * sd < 0.4
    assert "199 rows, rank 12" in out
    assert "\nRan: gaussian" in out
    assert "1 of 200" in err
    assert all(line.startswith("sivi-numpyro: warning: ") for line in err.splitlines())


def test_predict_reads_an_untidy_file_and_agrees_with_python(saved, survey, tmp_path):
    untidy = survey.rename(columns=str.upper).assign(mean="=1+1").to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "new.csv").write_text("New sites\n\n" + untidy, encoding="utf-16")
    files = ["--out", tmp_path / "out.csv", "--map", tmp_path / "map.png"]
    status, _, err = run("predict", saved, tmp_path / "new.csv", *files, "--exceed", 8, "--level", 0.8)
    assert status == 0
    assert "1 of 200 rows have a missing value and so no prediction; the first is line 11" in err
    written, expected = pd.read_csv(tmp_path / "out.csv"), sn.load(saved).predict(survey, exceed=8, level=0.8)
    pd.testing.assert_frame_equal(written[expected.columns], expected)
    assert set(written["input_mean"]) == {"'=1+1"}
    assert plt.imread(tmp_path / "map.png").std() > 0.05


def test_predict_without_the_field_or_groups_needs_no_group_column(saved, survey, tmp_path):
    survey.drop(columns="team").to_parquet(tmp_path / "new.parquet")
    flags = ["--no-groups", "--no-field", "--scale", "link", "--out", tmp_path / "out.xlsx"]
    assert run("predict", saved, tmp_path / "new.parquet", *flags)[0] == 0
    expected = sn.load(saved).predict(survey, groups=False, field=False, scale="link")
    pd.testing.assert_frame_equal(pd.read_excel(tmp_path / "out.xlsx")[expected.columns], expected)


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        ([], "required"),
        (["fit", "survey.csv", "count ~ 1", "--map", "map.png"], "--coords"),
        (["fit", "survey.csv", "count ~ areas(team)"], "neighbours"),
        (["fit", "survey.csv", "count ~ 1", "--count-points"], "--rasters"),
        (["fit", "survey.csv", *FIT, "--crs", "EPSG:0"], "not a known CRS"),
        (["fit", "survey.csv", *FIT, "--rank", "-1"], "positive whole number"),
        (["fit", "absent.csv", *FIT], "cannot read absent.csv"),
        (["fit", "survey.csv", *FIT, "--out", "./survey.csv"], "would overwrite"),
        (["fit", "survey.csv", *FIT, "--out", "absent/fit.nc"], "does not exist"),
        (["fit", "survey.csv", *FIT, "--out", "fit.csv"], ".nc"),
        (["fit", "survey.csv", *FIT, "--family", "poison"], "poisson"),
        (["fit", "survey.csv", *FIT, "--offset", "efort"], "did you mean 'effort'"),
        (["fit", "survey.csv", "count ~ siol", *FIT[1:]], "did you mean 'soil'"),
        (["fit", "survey.csv", "count ~ print(x)", *FIT[1:]], "print is not allowed"),
        (["fit", "survey.csv", "effort ~ 1", *FIT[1:]], "row 2"),
        (["predict", "fit.nc", "survey.csv"], "--out"),
        (["predict", "fit.nc", "survey.csv", "--out", "fit.nc"], "would overwrite"),
        (["predict", "fit.nc", "survey.csv", "--out", "out.doc"], "must end in"),
        (["predict", "survey.csv", "fit.nc", "--out", "out.csv"], "survey.csv"),
        (["demo", "--map", "absent/map.png"], "does not exist"),
    ],
)
def test_errors_are_one_line_and_write_nothing(folder, monkeypatch, argv, message):
    monkeypatch.chdir(folder)
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    status, out, err = run(*argv)
    assert status in (1, 2)
    assert out == ""
    assert re.fullmatch(f"sivi-numpyro: error: .*{re.escape(message)}.*\n", err)
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before


def test_tables_and_maps_need_no_gis_library_and_the_rest_says_what_to_install(
    saved, folder, tmp_path, monkeypatch
):
    for name in ("geopandas", "pyogrio", "pyproj", "rasterio", "rioxarray", "shapely"):
        monkeypatch.setitem(sys.modules, name, None)
    rows = [saved, folder / "survey.csv"]
    assert run("predict", *rows, "--no-field", "--map", tmp_path / "map.png")[0] == 0
    assert run("effect", saved, "field", rows[1], "--plot", tmp_path / "field.png")[0] == 0
    assert "sivi-numpyro[gis]" in run("predict", *rows, "--out", tmp_path / "out.gpkg")[2]


def test_the_demo_predicts_nearly_as_well_as_the_truth(tmp_path):
    status, out, err = run("demo", "--sites", 2500, "--map", tmp_path / "demo.png")
    assert (status, err) == (0, "")
    fitted, best, constant = map(float, re.search(r"RMSE: (\S+) .* (\S+), a constant (\S+)\)", out).groups())
    assert fitted < 1.1 * best < constant
    assert plt.imread(tmp_path / "demo.png").std() > 0.05


def test_a_map_across_the_date_line_stays_in_one_piece():
    coords = pd.DataFrame({"lon": [178.0, -179, 179.5], "lat $\\q$": [59.0, 60, 61]})
    with outputs.drawing():
        results = outputs.Results(pd.DataFrame({"mean": [1, 2, 3], "sd": 1}), [], coords, "EPSG:4326")
        figure = results.figure("$\\q$")
    figure.draw_without_rendering()
    assert np.ptp(figure.axes[0].get_xlim()) < 10
    assert figure.axes[0].get_aspect() == pytest.approx(2)
    plt.close(figure)


def test_help_loads_nothing_heavy_and_the_process_gets_a_cache(tmp_path):
    code = (
        "import atexit, os, sys; from sivi_numpyro.cli import main; "
        "atexit.register(lambda: print({'jax', 'numpy', 'pandas'} & set(sys.modules), "
        "os.path.isdir(os.environ['JAX_COMPILATION_CACHE_DIR']))); main()"
    )
    env = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    env["XDG_CACHE_HOME"] = str(tmp_path)
    result = subprocess.run(
        [sys.executable, "-c", code, "fit", "--help"], capture_output=True, text=True, env=env
    )
    assert result.returncode == 0
    assert "--coords" in result.stdout
    assert result.stdout.endswith("set() True\n")


def test_the_help_and_the_manual_are_complete():
    assert set(arguments.FAMILIES.split(", ")) == {*FAMILIES, *LIKELIHOODS}
    manual = (Path(__file__).parents[2] / "docs/cli.md").read_text(encoding="utf-8")
    commands = re.search(r"\{(.*?)\}", run("--help")[1])[1].split(",")
    helps = "".join(run(command, "--help")[1] for command in commands)
    assert all(re.search(rf"(`|## |sivi-numpyro ){command}\b", manual) for command in commands)
    assert set(re.findall(r"--[a-z][a-z-]*[a-z]\b(?!-)", helps)) == set(re.findall(r"--[a-z][a-z-]+", manual))
