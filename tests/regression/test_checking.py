"""Residuals, simulation, comparison and reported figures, against closed forms and SciPy."""

from dataclasses import replace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy import stats
from scipy.spatial.distance import cdist

import sivi_numpyro as sn
from sivi_numpyro.families.table import FAMILIES, LIKELIHOODS

pytestmark = pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")

XY = ("x", "y")
RING = [(k, (k + 1) % 12) for k in range(12)]


class OnePoint:
    """A method whose draws are all the same, so that the fit's own predictions follow a known model."""

    def run(self, key, target, *, num_draws, progress_bar):
        rng, shapes = np.random.default_rng(0), target.outputs.output_shapes()
        draws = {
            site: rng.uniform(0.1, 0.9, (1, *shape)).repeat(num_draws, 0) for site, shape in shapes.items()
        }
        draws |= {site: 1 + values for site, values in draws.items() if site.startswith("power")}
        return sn.Posterior(draws=draws, method="one point", model=target.model)


@pytest.fixture(scope="module")
def rows():
    """Twelve sites in three years, each visited twice."""
    rng, site = np.random.default_rng(0), np.arange(72) % 12
    x, y = rng.uniform(0, 100, (2, 12))[:, site]
    columns = {"x": x, "y": y, "site": site, "year": 2000 + np.arange(72) // 24, "u": rng.uniform(1, 3, 72)}
    return pd.DataFrame(columns).assign(kind=np.array(list("abc"))[site % 3], z=rng.normal(size=72))


@pytest.mark.parametrize("family", [*FAMILIES, *LIKELIHOODS, "sources"])
def test_residuals_of_a_known_model_are_standard_normal(family):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": np.arange(3000) // 3, "u": rng.normal(size=1000).repeat(3), "n": 7})
    table["kind"] = rng.choice(["count", "seen", "weight"], 3000)
    options = {
        "binomial": {"trials": "n"},
        "betabinomial": {"trials": "n"},
        "occupancy": {"site": "site"},
        "sources": {"source": "kind"},
    }.get(family, {})
    by_source = {"count": "poisson", "seen": "bernoulli", "weight": "tweedie"}
    spec = sn.SpatialGLMM("z ~ u", by_source if family == "sources" else family, **options)
    starts = {"beta": rng.uniform(0.1, 0.9, 3000), "truncated_negbinomial": rng.integers(1, 4, 3000)}
    starts["ordinal"] = 2 * starts["truncated_negbinomial"] - 3
    first = rng.integers(0, 2 + family.startswith(("delta", "hurdle")), 3000) + (
        family in ("gamma", "lognormal", "weibull")
    )
    fitted = spec.fit(table.assign(z=starts.get(family, first)), method=OnePoint(), num_draws=8)
    table["z"] = fitted.predict_draws(table, scale="observation")[0]
    residuals = fitted.residuals(table)
    assert stats.kstest(residuals, "norm").pvalue > 0.002 and abs(residuals.corr(table.u)) < 0.06
    assert abs(residuals.autocorr()) < 0.06
    # Responses that follow another covariate do not pass.
    table["z"] = fitted.predict_draws(table.assign(u=-5 * table.u), scale="observation")[0]
    assert abs(fitted.residuals(table).corr(table.u)) > 0.1


def test_residuals_are_those_of_scipy_and_keep_the_index(rows):
    fitted = sn.SpatialGLMM("z ~ u").fit(rows, method=OnePoint(), num_draws=8)
    table = rows.assign(z=rows.z.where(rows.index != 3)).set_axis(list("ab") * 36)
    means = fitted.summary()["mean"]
    expected = (table.z - means["Intercept"] - means["u"] * table.u) / means["residual_sd"]
    pd.testing.assert_series_equal(fitted.residuals(table), expected.rename("residual"), atol=1e-5)


def test_residuals_integrate_over_a_new_level(rows):
    fitted = sn.SpatialGLMM("z ~ (1 | site)").fit(rows, method=OnePoint(), num_draws=8)
    means = fitted.summary()["mean"]
    expected = (rows.z - means["Intercept"]) / np.hypot(means["residual_sd"], means["sd(site)"])
    np.testing.assert_allclose(fitted.residuals(rows.assign(site=99)), expected, atol=2e-3)


def test_residuals_of_fitted_rows_are_not_shrunk_by_the_field(counts):
    residuals = counts.fitted.residuals(counts.frame)
    assert 0.88 < residuals.std() < 1.12 and stats.kstest(residuals, "norm").pvalue > 0.01
    labels = [ax.get_xlabel() for ax in sn.plots.residuals(counts.fitted, counts.frame)]
    assert {"Normal quantile", "Expected response", "x", "depth", "habitat", "year"} <= set(labels)
    plt.close("all")


def bym2(share):
    links = np.roll(np.eye(12), 1, axis=0)
    smooth = np.linalg.pinv(2 * np.eye(12) - links - links.T)
    return share * smooth / smooth[0, 0] + (1 - share) * np.eye(12)


def covariances(t):
    """For each term, values of its parameters and the covariance that they give the rows of `t`."""
    distance, lag = cdist(t[["x", "y"]], t[["x", "y"]]), cdist(t[["year"]], t[["year"]])
    same, areas, age = distance == 0, bym2(0.6)[np.ix_(t.site, t.site)], t.year.to_numpy() - 1999
    field = np.exp(-2 * distance / 40)
    return {
        "field()": ({"range": 40, "field_sd": 1}, field),
        "field(time=year, dynamics='ar1', rank=5)": (
            {"range(year)": 40, "field_sd(year)": 1, "correlation(year)": -0.6},
            field * (-0.6) ** lag.round(),
        ),
        "series(year, dynamics='rw') + (1 | site)": (
            {"series_sd(year)": 0.5, "sd(site)": 0.7},
            0.25 * np.minimum.outer(age, age) + 0.49 * same,
        ),
        "areas(site) + areas(site, time=year)": (
            {
                "sd(site)": 0.8,
                "sd(site, year)": 0.5,
                "spatial_share(site)": 0.6,
                "spatial_share(site, year)": 0.6,
            },
            areas * (0.64 + 0.25 * (lag == 0)),
        ),
    }


def with_terms(terms):
    options = {"coords": XY} if "field" in terms else {"neighbours": RING} if "areas" in terms else {}
    return sn.SpatialGLMM(f"z ~ u + {terms}" + " - field()" * ("field(t" in terms), **options)


@pytest.mark.parametrize("which", range(4))
def test_a_specification_simulates_its_covariance(rows, which):
    terms, (values, covariance) = list(covariances(rows).items())[which]
    values = values | {"Intercept": 1000, "u": -0.5, "residual_sd": 0.4}
    draws = with_terms(terms.replace(", rank=5", "")).simulate(
        rows.drop(columns="z"), values=values, num_draws=3000
    )
    np.testing.assert_allclose(draws.mean(axis=0), 1000 - 0.5 * rows.u, atol=0.1)
    assert np.sqrt(np.mean((np.cov(draws.T) - covariance - 0.16 * np.eye(72)) ** 2)) < 0.05


@pytest.mark.parametrize("which", range(4))
def test_a_fit_simulates_new_effects_with_its_parameters(rows, which, tmp_path):
    terms, (values, covariance) = list(covariances(rows).items())[which]
    priors = {name: f"Uniform({value - 1e-3}, {value + 1e-3})" for name, value in values.items()}

    class AtValues(OnePoint):
        def run(self, key, target, **options):
            posterior, sums = super().run(key, target, **options), target.model.main
            for message in handlers.trace(handlers.seed(sums.sample, 0)).get_trace().values():
                if type(message.get("fn")).__name__ == "Uniform":
                    posterior.draws[message["name"]][:] = message["fn"].mean
            return posterior

    replace(with_terms(terms), priors=priors).fit(rows, method=AtValues(), num_draws=1000).save(
        tmp_path / "f.nc"
    )
    fitted = sn.load(tmp_path / "f.nc")
    draws = fitted.simulate(rows, num_draws=3000, scale="link")
    means = fitted.summary()["mean"]
    np.testing.assert_allclose(draws.mean(axis=0), means["Intercept"] + means["u"] * rows.u, atol=0.1)
    assert np.sqrt(np.mean((np.cov(draws.T) - covariance) ** 2)) < 0.05


def test_new_fields_slopes_and_nuggets_follow_each_draws_parameters(rows):
    class TwoRanges(OnePoint):
        def run(self, key, target, **options):
            posterior = super().run(key, target, **options)
            posterior.draws["log_range"][:] = np.resize([-2, 0, 1], options["num_draws"])
            return posterior

    spec = sn.SpatialGLMM("z ~ (0 + u | kind)", coords=XY, nugget=True)
    fitted = spec.fit(rows, method=TwoRanges(), num_draws=6000)
    draws, means = fitted.simulate(rows, num_draws=6000, scale="link"), fitted.summary()["mean"]
    distance = cdist(rows[["x", "y"]], rows[["x", "y"]])
    slopes = (
        means["sd(u | kind)"] ** 2
        * np.outer(rows.u, rows.u)
        * np.equal.outer(*[rows.site.to_numpy() % 3] * 2)
    )
    for k, reach in enumerate(fitted.to_arviz()["posterior"]["range"].values[0, :3]):
        field = means["field_sd"] ** 2 * np.exp(-2 * distance / reach)
        expected = field + means["nugget_sd"] ** 2 * (distance == 0) + slopes
        assert np.sqrt(np.mean((np.cov(draws[k::3].T) - expected) ** 2)) < 0.04 * expected.max()


def test_simulation_takes_priors_and_units_as_a_fit_would(rows):
    spec = sn.SpatialGLMM("z ~ u", priors={"u": "Normal(3, 0.5)"})
    values = {"Intercept": 0, "residual_sd": 0}
    slopes = spec.simulate(rows.drop(columns="z"), values=values, num_draws=2000)[:, 0] / rows.u[0]
    assert stats.kstest(slopes, stats.norm(3, 0.5).cdf).pvalue > 0.01
    spec, grams = sn.SpatialGLMM("z ~ u", "tweedie"), rows.assign(z=rows.z.clip(lower=0))
    means = spec.simulate(grams, num_draws=20, scale="response")
    np.testing.assert_allclose(
        spec.simulate(grams.assign(z=1e3 * grams.z), num_draws=20, scale="response"), 1e3 * means, rtol=1e-3
    )
    draws = spec.simulate(grams, values={"Intercept": np.log(50), "u": 0, "phi": 3, "power": 1.3})
    assert [draws.mean(), draws.var()] == pytest.approx([50, 3 * 50**1.3], rel=0.03)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"rnage": 3}, "values: 'rnage' is not a parameter; they are Intercept, u, residual_sd"),
        ({"residual_sd": -1}, "values: residual_sd lies between 0 and inf"),
        ({"u": "high"}, "values: u must be a finite number"),
    ],
)
def test_bad_values_are_named(rows, values, message):
    with pytest.raises(ValueError, match=message):
        sn.SpatialGLMM("z ~ u").simulate(rows, values=values)


@pytest.mark.arviz
def test_arviz_gets_replicates_under_the_responses_name(counts):
    data = counts.fitted.to_arviz(posterior_predictive=True, log_likelihood=True)
    replicates, observed = data["posterior_predictive"]["count"], data["observed_data"]["count"]
    chains = counts.fitted.posterior.diagnostics["chains"]
    assert replicates.shape == (chains, 1000 / chains, 300) == data["log_likelihood"]["count"].shape
    assert float(replicates.mean() / observed.mean()) == pytest.approx(1, abs=0.02)
    assert np.corrcoef(replicates.mean(("chain", "draw")), counts.frame.rate)[0, 1] > 0.95
    (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(data)
    plt.close("all")


@pytest.mark.parametrize(("column", "at"), [("u", [1.5, 2.5]), ("kind", None), ("year", None), ("u", None)])
def test_a_marginal_is_the_mean_of_the_rows_with_one_column_set(rows, fit_arbitrarily, column, at):
    table = rows.assign(z=np.exp(rows.z), kind=pd.Categorical(rows.kind))
    fitted = fit_arbitrarily(sn.SpatialGLMM("z ~ s(log(u), k=5) + kind + C(year)", "gamma", coords=XY), table)
    curve = fitted.marginal(table, column, at=at)
    assert curve.index[[0, -1]].tolist() == (at or [min(table[column]), max(table[column])])
    for value in curve.index[[0, -1]]:
        by_hand = fitted.predict_draws(table.assign(**{column: value})).mean(axis=1)
        np.testing.assert_allclose(
            curve.loc[value, ["mean", "median"]], [by_hand.mean(), np.median(by_hand)], 1e-4
        )
    ax = sn.plots.marginal(fitted, table, column, at=at)
    assert ax.get_xlabel() == column and len(ax.lines) == 1 + (column != "kind" and at is None)
    plt.close("all")
    with pytest.raises(ValueError, match="column must be one that the model reads, not 'site'"):
        fitted.marginal(table, "site")


def test_a_centre_and_an_area_are_ratios_of_the_joint_draws(counts):
    fitted, grid = counts.fitted, counts.new.assign(area=lambda t: t.hours / 2)
    options = {"weight": "area", "by": "year"}
    totals, draws = fitted.total_draws(grid, **options), fitted.predict_draws(grid)
    centre, area = fitted.weighted_mean(grid, "depth", **options), fitted.area_occupied(grid, **options)
    for year, own in grid.groupby("year"):
        density = draws[:, own.index]
        total = density @ own.area
        np.testing.assert_allclose(totals[year], total, rtol=1e-5)
        for ours, theirs in (
            (centre, density @ (own.area * own.depth) / total),
            (area, total**2 / (density**2 @ own.area)),
        ):
            np.testing.assert_allclose(
                ours.loc[year, ["mean", "sd"]], [theirs.mean(), theirs.std(ddof=1)], rtol=2e-3
            )
    with pytest.raises(ValueError, match="rate is missing in row 4"):
        fitted.weighted_mean(grid.assign(rate=grid.rate.where(grid.index != 4)), "rate")
    with pytest.raises(ValueError, match="can be negative in row 0"):
        fitted.area_occupied(grid, weight=-1)


def test_a_centre_of_gravity_crosses_the_date_line(rows, fit_arbitrarily):
    table = rows.assign(lon=(177 + rows.x * 0.06 + 180) % 360 - 180, lat=rows.y / 50, z=np.exp(rows.z))
    fitted = fit_arbitrarily(sn.SpatialGLMM("z ~ 1", "gamma", coords=("lon", "lat")), table)
    assert 177 < fitted.weighted_mean(table, "lon")["mean"].item() % 360 < 183


def test_models_are_compared_on_the_same_rows_and_folds(rows):
    table = rows.assign(u=rows.u.where(rows.index != 5))
    specs = {"flat": sn.SpatialGLMM("z ~ 1"), "slope": sn.SpatialGLMM("z ~ u")}
    options = {"folds": 3, "method": OnePoint()}
    ranking = sn.cross_validate(specs, table, **options)
    best, worst = (specs[name].cross_validate(table.dropna(), **options).log_score for name in ranking.index)
    expected = [worst.mean(), worst.sem(), (worst - best).mean(), (worst - best).sem()]
    np.testing.assert_allclose(ranking.iloc[1, :4], expected)
    assert ranking.difference.iloc[0] == 0 < ranking.difference.iloc[1] and (ranking.rows == 71).all()


def test_scores_of_different_things_are_not_compared(rows):
    table, plain = rows.assign(z=rows.site + 1), sn.SpatialGLMM("z ~ u")
    with pytest.raises(ValueError, match=r"a is for z and b for log\(z\)"):
        sn.cross_validate({"a": plain, "b": sn.SpatialGLMM("log(z) ~ u")}, table)
    with pytest.raises(ValueError, match="a probability where the other gives a density"):
        sn.cross_validate({"a": plain, "b": sn.SpatialGLMM("z ~ u", "poisson")}, table)
