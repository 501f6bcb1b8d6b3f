"""Every `sivi-numpyro` command in a shell block of the README or the manual gives the right numbers.

The examples share one folder. Its inputs are the files of `shared/data`, under their own names or those in
`SURVEYS`. An example is known by the first file that it writes, or else by its first two words, and needs a
function marked `@judges(that)`.
"""

import contextlib
import functools
import io
import re
import shlex
from pathlib import Path

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import norm

import sivi_numpyro as sn
from tests.cli.running import run

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^( *)```(?:sh|bash|shell|console|zsh)\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
PROGRAM = re.compile(r"^[ \t]*(?:\$ )?(?:\S*sivi-numpyro|\S*python3? -m sivi_numpyro) (.*)", re.MULTILINE)
SURVEYS = {
    "tows.csv": "pcod.csv",
    "grid.csv": "qcs_grid.csv",
    "jays.csv": "bluejay_2009.csv",
    "cases.csv": "scotland_lip.csv",
    "districts.geojson": "scotland_lip.geojson",
    "borders.csv": "scotland_lip_edges.csv",
    "trees.csv": "bei.csv",
}
JUDGES = {}


def examples_in(text):
    blocks = (block[2].replace("\\\n", " ") for block in BLOCK.finditer(text))
    return [tuple(shlex.split(line, comments=True)) for block in blocks for line in PROGRAM.findall(block)]


def outputs_of(words):
    return [
        path for flag, path in zip(words, words[1:], strict=False) if flag in ("--out", "--map", "--plot")
    ]


def name_of(words):
    return next(iter(outputs_of(words)), " ".join(words[:2]))


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = list(dict.fromkeys(words for page in PAGES for words in examples_in(page.read_text("utf-8"))))


@pytest.fixture(scope="module")
def printed_by(shared, tmp_path_factory, optimised):
    """Runs an example once, after those that write its inputs, and gives what it printed."""
    folder, data = tmp_path_factory.mktemp("examples"), shared / "data"
    for name, source in ({path.name: path.name for path in data.iterdir()} | SURVEYS).items():
        if any(name in words and name not in outputs_of(words) for words in EXAMPLES):
            (folder / name).write_bytes((data / source).read_bytes())
    terrain = pd.read_csv(data / "bei_grid.csv.gz").set_index(["y", "x"])["elev"].to_xarray()
    terrain.sortby("y", ascending=False).coarsen(x=4, y=4, boundary="trim").mean().rio.to_raster(
        folder / "elevation.tif"
    )
    (folder / "gorilla_terrain.tif.aux.xml").write_bytes((data / "gorilla_terrain.tif.aux.xml").read_bytes())
    window = shapely.Polygon(pd.read_csv(data / "gorilla_window.csv").to_numpy())
    pd.DataFrame({"outline": [window.wkt]}).to_csv(folder / "searched.csv", index=False)

    @functools.cache
    def printed(words):
        for earlier in EXAMPLES[: EXAMPLES.index(words)]:
            if set(outputs_of(earlier)) & set(words):
                printed(earlier)
        status, out, err = run(*words)
        assert status == 0, err
        return out

    with contextlib.chdir(folder):
        yield printed


@pytest.mark.parametrize("words", EXAMPLES, ids=name_of)
def test_an_example_gives_the_right_numbers(words, printed_by):
    out = printed_by(words)
    for picture in (path for path in outputs_of(words) if path.endswith(".png")):
        assert plt.imread(picture).std() > 0.05
    JUDGES[name_of(words)](out)


def test_every_example_has_a_judge_and_files_of_its_own():
    assert set(map(name_of, EXAMPLES)) == set(JUDGES)
    written = [path for words in EXAMPLES for path in outputs_of(words)]
    assert len(written) == len(set(written)), "two different examples write the same file"


def test_examples_are_found_however_they_are_laid_out():
    text = '  ```bash\n  $ sivi-numpyro fit "a b" \\\n   c  # why\n  pip i sivi-numpyro x\n  ```\n'
    assert examples_in(text) == [("fit", "a b", "c")]


def judges(name):
    return lambda judge: JUDGES.setdefault(name, judge)


def estimate(out, row):
    """The mean of a row of a printed summary."""
    return float(re.search(rf"^{re.escape(row)} +(\S+)", out, re.MULTILINE)[1])


@judges("cod.nc")
def the_cod_fit_passes_its_checks(out):
    assert "2,143 rows" in out and "Checks: all passed" in out


@judges("index.png")
def the_cod_index_is_that_of_sdmtmb(out):
    """sdmTMB 1.0 gives these totals in kilograms for the same model, on a mesh of 10 km."""
    index = pd.read_csv(io.StringIO(out.partition("Saved")[0]), sep=r"\s+", skiprows=[1], thousands=",")
    assert index.columns[0] == "median"
    for (_, year), theirs in zip(index.loc[[2015, 2017]].iterrows(), (1_123_201, 621_435), strict=True):
        assert 0.75 < year["median"] / theirs < 1.35
        assert theirs / 2 < year["lower"] < theirs < year["upper"] < 2.2 * theirs
        assert year["lower"] < year["mean"] < year["upper"]


@judges("density.png")
def the_density_is_mapped(out):
    assert out == "Saved the map to density.png\n"


@judges("jays.nc")
def the_slope_on_forest_is_that_of_mgcv(out):
    """With a Gaussian-process smooth of rank 200, `bam` gives -0.21 and a standard error of 0.10."""
    assert estimate(out, "forest") == pytest.approx(-0.21, abs=0.05)
    assert f"{len(pd.read_csv('jays.csv').dropna(subset=['forest', 'altitude'])):,} rows" in out
    assert "longitude and latitude" in out and "Checks: all passed" in out


@judges("predictions.csv")
def the_predictions_add_up_to_the_jays_that_were_counted(out):
    routes = pd.read_csv("predictions.csv").dropna(subset="mean")
    assert routes["mean"].sum() == pytest.approx(routes["count"].sum(), rel=0.05)
    assert routes["mean"].corr(routes["count"]) > 0.7


@judges("altitude.csv")
def the_curve_is_what_altitude_adds_to_a_prediction(out):
    curve, altitude = pd.read_csv("altitude.csv"), pd.read_csv("jays.csv").dropna(subset="forest")["altitude"]
    assert curve["altitude"].iloc[[0, -1]].tolist() == pytest.approx([altitude.min(), altitude.max()])
    link = sn.load("jays.nc").predict(curve[["altitude"]].assign(forest=0.5), scale="link", field=False)
    assert np.ptp(link["mean"] - curve["mean"]) < 1e-3 and np.ptp(curve["mean"]) < 2


@judges("residuals.png")
def the_residuals_of_the_jays_are_nearly_standard(out):
    mean, sd = map(float, re.search(r"mean (\S+) and sd (\S+)\.", out).groups())
    assert abs(mean) < 0.07 and abs(sd - 1) < 0.06


@judges("forest.csv")
def the_marginal_curve_follows_the_coefficient_and_passes_through_the_mean_count(out):
    curve, routes = pd.read_csv("forest.csv", index_col=0)["median"], pd.read_csv("jays.csv").dropna()
    assert np.log(curve[1] / curve[0]) == pytest.approx(
        sn.load("jays.nc").summary()["mean"]["forest"], abs=0.01
    )
    assert curve[1] < routes["count"].mean() < curve[0]


@judges("report.html")
def the_report_has_the_estimates_and_its_figures(out):
    page, forest = Path("report.html").read_text("utf-8"), sn.load("jays.nc").summary()["mean"]["forest"]
    assert (
        f"<th>forest</th><td>{forest:#.4g}</td>" in page and page.count("<img") == 6 and "All passed" in page
    )


@judges("lip.nc")
def lip_cancer_follows_outdoor_work(out):
    """Morris's case study of BYM2 in Stan gives 0.365 for ten percentage points."""
    assert estimate(out, "aff") == pytest.approx(0.0365, abs=0.005)
    assert "56 areas and 132 pairs of neighbours, in 1 connected component" in out and "all passed" in out


@judges("risk.gpkg")
def the_risks_explain_the_cases(out):
    districts = gpd.read_file("risk.gpkg").set_index("name")
    assert (districts["mean"] * districts["expected"]).sum() == pytest.approx(
        districts["cases"].sum(), rel=0.02
    )
    # Nine cases where 1.4 were expected, shrunk towards the neighbours.
    assert 3 < districts.loc["Skye-Lochalsh", "mean"] < 9 / 1.4 and districts.crs == 27700


@judges("trees.nc")
def the_trees_are_counted_in_each_cell(out):
    assert "1,250 rows" in out and "all passed" in out


@judges("density.tif")
def the_density_adds_up_to_the_trees(out):
    density = rioxarray.open_rasterio("density.tif")[0]
    x, y = pd.read_csv("trees.csv").to_numpy().T
    assert float(density.sum()) * 20**2 == pytest.approx(np.sum((x < 997.5) & (y > 2.5)), rel=0.02)


@judges("history.nc")
def the_wide_history_gives_the_estimates_of_maximum_likelihood(out):
    sites = pd.read_csv("widewt.csv")
    y, date = (sites.filter(regex=rf"^{name}\.").to_numpy() for name in ("y", "date"))
    made = np.isfinite(y + date)

    def deviance(b):
        psi, p = expit(b[0] + b[1] * sites["elev"]), expit(b[2] + b[3] * date)
        history = np.where(made, np.where(y == 1, p, 1 - p), 1).prod(axis=1)
        return -np.log(psi * history + (1 - psi) * ~((y == 1) & made).any(axis=1)).sum()

    rows = [
        f"{part}: {name}"
        for part, own in (("occupancy", "elev"), ("detection", "date"))
        for name in ("Intercept", own)
    ]
    assert [estimate(out, row) for row in rows] == pytest.approx(minimize(deviance, np.zeros(4)).x, abs=0.08)
    assert f"{made.sum()} rows" in out


@judges("mites.nc")
def the_species_of_the_wide_cores_keep_their_order_of_abundance(out):
    effects, means = (
        sn.load("mites.nc").effect("species")["mean"],
        pd.read_csv("mite.csv", index_col=0).mean(),
    )
    assert "2,450 rows" in out and "Coordinates x, y" in out and effects.corr(np.log(means)) > 0.95


@judges("survival.nc")
def the_leukaemia_estimates_are_near_those_of_maximum_likelihood(out):
    patients = pd.read_csv("leukaemia.csv")
    X = patients[["age", "sex", "wbc", "tpi"]]
    X, sds = np.column_stack([np.ones(len(X)), (X - X.mean()) / X.std()]), X.std()

    def deviance(b):
        law, y = norm(X @ b[1:], np.exp(b[0])), np.log(patients["time"])
        return -np.where(patients["cens"], law.logpdf(y), law.logsf(y)).sum()

    best = minimize(deviance, np.r_[1, 5, np.zeros(4)]).x
    assert [estimate(out, name) * sd for name, sd in sds.items()] == pytest.approx(best[2:], abs=0.04)
    assert "164 on the right" in out and "all passed" in out


@judges("frailty.csv")
def the_chance_of_a_positive_frailty_follows_its_mean_and_sd(out):
    cells = pd.read_csv("frailty.csv")
    assert (cells["exceedance"] - norm.cdf(cells["mean"] / cells["sd"])).abs().max() < 0.1


@judges("nests.nc")
def the_nests_are_counted_in_the_searched_cells(out):
    assert "1,228 rows" in out and "vegetation[T.Primary]" in out and "all passed" in out
