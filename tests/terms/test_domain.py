import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import sivi_numpyro as sn
from tests.cli.running import run

shapely = pytest.importorskip("shapely")
gpd = pytest.importorskip("geopandas")

XY = ("x", "y")
# Two arms with a thin spit between them, an island, and a lake that nobody surveyed.
ARMS = shapely.box(0, 0, 100, 40) - shapely.box(15, 19.9, 101, 20.1) - shapely.Point(50, 8).buffer(6)
SEA = ARMS | shapely.box(60, 40.5, 75, 50)
ACROSS = pd.DataFrame({"x": 80.0, "y": [19.6, 19.8, 20.2]})


def survey(rows=300):
    random = np.random.default_rng(0)
    points = random.uniform(0, [100, 40], (2 * rows, 2))
    table = pd.DataFrame(points[shapely.contains_xy(ARMS, *points.T)][:rows], columns=XY)
    truth = np.sign(table.y - 20) * np.maximum(table.x - 15, 0) / 40
    kind = random.choice(["a", "b"], rows)
    return table.assign(z=random.normal(truth, 0.3), year=np.arange(rows) % 2, kind=kind)


def fit(table, formula="z ~ 1", **options):
    spec = sn.SpatialGLMM(formula, **{"coords": XY, "domain": SEA, "smoothness": 1} | options)
    return spec.fit(table, progress_bar=False)


def unfolded(table, **options):
    """The distances from the first rows to all, in extents, as a field would see them."""
    sites = sn.SpatialGLMM("z ~ 1", rank=5, **options).numpyro_model(table)[0].terms[1].surface.sites
    points = pd.DataFrame(sites.points[sites.of_row], table.index).sort_index().to_numpy()
    return np.linalg.norm(points[:30, None] - points, axis=2)


@pytest.fixture(scope="module")
def fitted():
    table = survey()
    table.loc[7, ["x", "y", "z"]] = 101, 5, -2
    return fit(table)


def test_a_field_goes_round_a_spit_and_stays_out_of_a_lake(fitted):
    assert not fitted.check()
    np.testing.assert_allclose(fitted.predict(ACROSS)["mean"], [-1.62, -1.62, 1.62], atol=0.3)
    lake = pd.DataFrame({"x": np.linspace(65, 70, 20), "y": 41})
    draws = fitted.predict_draws(lake)
    intercept, sd = fitted.summary()["mean"][["Intercept", "field_sd"]]
    assert abs(draws.mean() - intercept) < 0.1 and draws.std() > 0.9 * sd
    # The range is far longer than the lake, so its level is unknown but is one.
    assert fitted.total(lake)["sd"].item() > 0.9 * draws.std(axis=0).sum()


@pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")
def test_each_of_many_ponds_has_a_matern_field_of_its_own(fit_arbitrarily):
    corners = np.mgrid[0:100:8, 45:80:5].reshape(2, -1).T
    domain = [shapely.box(0, 0, 100, 40), *shapely.box(*corners.T, *(corners + 3).T)]
    spec = sn.SpatialGLMM("z ~ 0 + field()", coords=XY, domain=domain, range=40, rank=10)
    fitted, cells = fit_arbitrarily(spec, survey(40)), np.mgrid[0.5:3, 0.5:3].reshape(2, -1).T
    rows = pd.DataFrame((corners[:, None] + cells).reshape(-1, 2), columns=XY)
    draws = np.vstack([fitted.predict_draws(rows, seed=seed) for seed in range(10)])
    means = (draws / draws.std()).reshape(len(draws), len(corners), -1).mean(axis=2)
    exact = np.exp(-2 * np.linalg.norm(cells[:, None] - cells, axis=2) / 40).mean() ** 0.5
    np.testing.assert_allclose(means.std(axis=0), exact, rtol=0.15)
    assert abs(np.corrcoef(means.T) - np.eye(len(corners))).max() < 0.25


def test_a_site_ashore_is_moved_and_one_inland_is_named(fitted):
    assert [note for note in fitted.notes if "row 7 lay just outside the domain, by at most 1," in note]
    with pytest.warns(sn.FitWarning, match="row 0.*moved"):
        ashore = fitted.predict(pd.DataFrame({"x": [101, 100], "y": 30}))
    np.testing.assert_allclose(*ashore.to_numpy(), atol=0.03)
    inland = pd.DataFrame({"x": 50, "y": [30, 8]}, index=["wet", "dry"])
    for call in (fitted.predict, fitted.total):
        with pytest.raises(ValueError, match="outside the domain in row dry"):
            call(inland)
    with pytest.raises(ValueError, match="outside the domain in row dry"):
        fit(pd.concat([survey(), inland.assign(z=0)]))
    with pytest.raises(ValueError, match="No site is in it"):
        fit(survey(), domain=shapely.box(500, 0, 600, 40))
    with pytest.raises(ValueError, match="domain holds no polygon"):
        fit(survey(), domain=SEA.boundary)


@pytest.mark.parametrize(
    "term, year",
    [
        ("field(rank=10)", 0),
        ("field(resolution=3)", 0),
        ("field(time=year, resolution=3)", 5),
        ("field(by=kind, factors=1)", 0),
        ("field(anisotropic=True, rank=20)", 0),
    ],
)
@pytest.mark.filterwarnings("ignore:.*finest spatial detail")
def test_no_part_of_a_field_ties_two_shores_together(term, year, fit_arbitrarily, tmp_path):
    table = survey().query("x < 65 or y < 20")
    spec = sn.SpatialGLMM(
        f"z ~ 0 + {term}" + " - field()" * ("by" in term or "time" in term),
        coords=XY,
        domain=SEA,
        smoothness=1,
    )
    fitted = fit_arbitrarily(spec, table)
    rows = pd.DataFrame(
        {
            "x": np.repeat(np.linspace(40, 99, 30), 3),
            "y": [19.88, 19.89, 20.11] * 30,
            "year": year,
            "kind": "a",
        }
    )
    draws = fitted.predict_draws(rows)
    beside, across = (np.diag(np.corrcoef(draws[:, 1::3].T, draws[:, k::3].T), 30) for k in (0, 2))
    assert beside.mean() > 0.6 and abs(across.mean()) < 0.2, (beside.mean(), across.mean())
    fitted.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(sn.load(tmp_path / "fit.nc").predict_draws(rows), draws)


def test_units_row_order_and_the_crs_change_nothing():
    table = survey(60)
    expected = unfolded(table, coords=XY, domain=SEA)
    metres = table.assign(x=1000 * table.x + 4.5e5, y=1000 * table.y + 1e5).sample(frac=1, random_state=0)
    sea = gpd.GeoSeries([shapely.transform(SEA, lambda xy: 1000 * xy + [4.5e5, 1e5])], crs=32660)
    np.testing.assert_allclose(unfolded(metres, coords=XY, domain=sea.item()), expected, atol=1e-5)
    in_degrees = sea.segmentize(1000).to_crs(4326)
    sites = gpd.GeoDataFrame(metres.z, geometry=gpd.points_from_xy(metres.x, metres.y), crs=32660)
    np.testing.assert_allclose(unfolded(sites, domain=in_degrees), expected, atol=0.02)
    degrees = sites.to_crs(4326).get_coordinates().set_axis(["lon", "lat"], axis=1).assign(z=metres.z)
    np.testing.assert_allclose(unfolded(degrees, coords=("lon", "lat"), domain=sea), expected, atol=0.02)


def test_a_linear_predictor_keeps_to_its_domain():
    table = survey()
    surface = sn.LinearPredictor("~ 1", table, coords=XY, domain=SEA, smoothness=1, rank=30)

    def model(z):
        numpyro.sample("z", dist.Normal(surface(), 0.3).to_event(1), obs=z)

    posterior = sn.fit(0, model, table.z.to_numpy(), progress_bar=False)
    np.testing.assert_allclose(surface.predict(posterior, ACROSS)["mean"], [-1.62, -1.62, 1.62], atol=0.3)


def test_the_command_line_reads_a_domain_in_another_crs(tmp_path):
    table, sea = survey(20), gpd.GeoSeries([SEA], crs=3857).translate(1e6).to_crs(4326)
    table.loc[4, ["x", "y"]] = 50, 8
    table.assign(x=table.x + 1e6).to_csv(tmp_path / "tows.csv", index=False)
    sea.to_file(tmp_path / "sea.gpkg")
    options = ["--coords", "x", "y", "--crs", "EPSG:3857", "--domain", tmp_path / "sea.gpkg"]
    status, _, errors = run("fit", tmp_path / "tows.csv", "z ~ 1", *options, "--out", tmp_path / "fit.nc")
    assert status == 1 and "lies 5.99 outside the domain in row 6" in errors
