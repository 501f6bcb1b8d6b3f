"""Models of several linear predictors, and a linear predictor in a model of one's own."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from pandas.testing import assert_frame_equal
from scipy import special, stats

import sivi_numpyro as sn
from sivi_numpyro.regression.checking.cross_validation import log_scores

pytestmark = pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")

XY = {"coords": ("x", "y")}
BY_KIND = {"a": "poisson", "b": "bernoulli", "c": "tweedie"}
SPECS = {
    "two parts": sn.SpatialGLMM(
        "amount ~ u", "delta_gamma", formulas={"positive": "~ s(day, k=4) - field()"}, **XY
    ),
    "noise": sn.SpatialGLMM("amount ~ u", formulas={"residual_sd": "~ day + (1 | kind)"}),
    "dispersion": sn.SpatialGLMM("amount ~ u", "tweedie", formulas={"phi": "~ kind"}),
    "occupancy": sn.SpatialGLMM(
        "seen ~ u", "occupancy", site="site", formulas={"detection": "~ day"}, rank=6, **XY
    ),
    "sources": sn.SpatialGLMM("seen ~ kind", BY_KIND, source="kind", **XY),
    "species": sn.SpatialGLMM("seen ~ field(by=kind, factors=2, rank=6) - field()", "poisson", **XY),
    "poisson link": sn.SpatialGLMM("amount ~ u + offset(log(day))", "delta_poisson_link_gamma"),
}


@pytest.fixture(scope="module")
def visits():
    """Three visits to each of 20 sites, in any order."""
    rng = np.random.default_rng(0)
    site = rng.permutation(60) % 20
    x, y, u = rng.random((3, 20))[:, site]
    seen = (rng.random(60) < 0.6) * (site % 3 > 0)
    columns = {"site": site, "x": x, "y": y, "u": u, "day": rng.uniform(1, 3, 60), "seen": seen * 1}
    return pd.DataFrame(columns).assign(kind=rng.choice(list("abc"), 60), amount=seen * rng.gamma(2, 40, 60))


class AtOnePoint:
    """A method that runs the model at arbitrary latents, and repeats that draw."""

    def run(self, key, target, *, num_draws, progress_bar):
        rng = np.random.default_rng(0)
        latents = {
            site: rng.uniform(0.1, 0.9, shape) + (site[:5] == "power") for site, shape in target.layout.shapes
        }
        trace = handlers.trace(handlers.substitute(target.model, latents)).get_trace(
            *target.args, **target.kwargs
        )
        draws = {
            site: np.array([trace[site]["value"]] * num_draws) for site in target.outputs.output_shapes()
        }
        return sn.Posterior(draws=draws, method="one point", model=target.model)


@pytest.mark.parametrize("name", SPECS)
def test_a_saved_fit_predicts_what_the_numpyro_model_gives_the_data(visits, name, tmp_path):
    fitted = SPECS[name].fit(visits, method=AtOnePoint(), num_draws=8)
    fitted.save(tmp_path / "fit.nc")
    loaded = sn.load(tmp_path / "fit.nc")
    assert_frame_equal(loaded.summary(), fitted.summary())
    for part in (None, *filter(None, fitted.spec.sides)):
        assert_frame_equal(
            loaded.predict(visits[:7], part=part), fitted.predict(visits, part=part)[:7], atol=1e-5
        )
    in_model = fitted.to_arviz(log_likelihood=True)["log_likelihood"]["y"].values[0, 0].sum()
    predicted = -log_scores(loaded, visits, visits[fitted.spec.response].to_numpy(float)).sum()
    assert predicted == pytest.approx(in_model, rel=2e-3)


def test_the_occupancy_likelihood_sums_over_each_sites_state(visits):
    fitted = SPECS["occupancy"].fit(
        visits.assign(seen=visits.seen.where(visits.index != 0)), method=AtOnePoint(), num_draws=8
    )
    made = visits[1:]
    psi, p = (fitted.predict(made, part=part)["mean"] for part in ("occupancy", "detection"))
    given = np.where(made.seen, p, 1 - p)
    by_site = (
        made.assign(psi=psi, given=given)
        .groupby("site", sort=False)
        .agg({"psi": "first", "given": "prod", "seen": "max"})
    )
    expected = np.log(by_site.psi * by_site.given + (1 - by_site.psi) * (1 - by_site.seen))
    ours = fitted.to_arviz(log_likelihood=True)["log_likelihood"]["y"].values[0, 0]
    np.testing.assert_allclose(ours, expected, atol=2e-3)


def test_a_site_stays_in_one_fold(visits):
    spec = sn.SpatialGLMM("seen ~ u", "occupancy", site="site")
    held_out = spec.cross_validate(visits, folds=2, method=AtOnePoint())
    assert (held_out.fold.groupby(visits.site).nunique() == 1).all() and held_out.log_score.notna().all()
    with pytest.raises(ValueError, match="'kind' changes between the visits to one site"):
        spec.cross_validate(visits, folds="kind")


def test_a_formula_for_the_noise_finds_each_gears_sd():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"gear": ["net", "trap"] * 200})
    table["z"] = 5000 + np.where(table.gear == "net", 30, 90) * rng.normal(size=400)
    fitted = sn.SpatialGLMM("z ~ 1", formulas={"residual_sd": "~ gear"}).fit(table, progress_bar=False)
    ours, sds = fitted.predict(table[:2], part="residual_sd"), table.groupby("gear").z.std()
    np.testing.assert_allclose(ours["mean"], sds, rtol=0.02)
    np.testing.assert_allclose(ours["sd"], sds / np.sqrt(400), rtol=0.12)


def test_correlations_of_species_are_those_of_their_fields_far_from_the_survey(visits):
    fitted = SPECS["species"].fit(visits, method=AtOnePoint(), num_draws=6000)
    far = pd.DataFrame({"x": 50.0, "y": 50.0, "kind": list("abc")})
    draws, means = fitted.predict_draws(far, scale="link"), fitted.summary()["mean"]
    for (i, a), (j, b) in itertools.combinations(enumerate("abc"), 2):
        assert np.corrcoef(draws.T)[i, j] == pytest.approx(means[f"correlation({a}, {b} | kind)"], abs=0.04)
        assert draws[:, i].std() == pytest.approx(means[f"field_sd(kind[{a}])"], rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("seen ~ day", "occupancy"), {"site": "site"}, "day changes between the visits to site"),
        (("seen ~ u", "occupancy"), {"site": "day"}, "every day has one visit"),
        (("seen ~ u", "occupancy"), {}, "needs the option site"),
        (
            ("seen ~ u", {"a": "poisson", "b": "bernoulli"}),
            {"source": "kind"},
            "kind is 'c' in row .* no family",
        ),
        (("seen ~ u", {"a": "poisson", "b": "gaussian"}), {"source": "kind"}, "must share one link"),
        (("seen ~ u", "poisson"), {"formulas": {"kappa": "~ u"}}, "has no part or parameter 'kappa'"),
        (("seen ~ field(by=kind, factors=4)",), XY, "factors is 4, but kind has only 3 levels"),
        (("seen ~ field(by=u, factors=1)",), XY, "factors needs by to be a factor"),
    ],
)
def test_bad_input_is_named(visits, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        sn.SpatialGLMM(*arguments, **options).numpyro_model(visits)


def test_linear_predictors_in_ones_own_model_predict_their_own_values(visits):
    terms = "~ s(day, k=4) + (1 | kind) + offset(u)"
    first = sn.LinearPredictor(terms, visits, name="first", level=3, unit=10, rank=5, **XY)
    second = sn.LinearPredictor("~ series(site)", visits, name="second")

    def model():
        numpyro.deterministic("a", first())
        numpyro.deterministic("b", second())

    draws = numpyro.infer.Predictive(model, num_samples=8)(jax.random.key(0))
    np.testing.assert_allclose(first.predict_draws(draws, visits), draws["a"], atol=0.02)
    np.testing.assert_allclose(second.predict_draws(draws, visits), draws["b"], atol=1e-3)
    assert "sd(kind)" in first.summary(draws).index and len(first.effect(draws, "s(day)")) == 100
    with pytest.raises(ValueError, match="draws has no site first_"):
        first.summary({"b": draws["b"]})
    with pytest.raises(ValueError, match="called inside the plate 'rows'"), numpyro.plate("rows", 60):
        handlers.seed(second, 0)()


def test_a_linear_predictor_under_nuts_gives_least_squares(visits):
    eta = sn.LinearPredictor("~ u + day", visits, unit=100)
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(
            lambda: numpyro.sample("z", dist.Normal(eta(), 20), obs=jnp.asarray(visits.amount))
        ),
        num_warmup=300,
        num_samples=1500,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    X, ours = visits[["u", "day"]].assign(Intercept=1), eta.summary(mcmc.get_samples())
    sds = 20 * np.sqrt(np.diag(np.linalg.inv(X.T @ X)))
    assert (abs(ours["mean"][X.columns] - np.linalg.lstsq(X, visits.amount)[0]) < 0.15 * sds).all()
    np.testing.assert_allclose(ours["sd"][X.columns], sds, rtol=0.12)


def test_the_exported_distributions_have_the_right_densities():
    counts, sd, share = np.arange(1, 6), 1.3, 0.7
    whole = stats.nbinom(2.5, 2.5 / (2.5 + 4))
    ours = sn.distributions.TruncatedNegativeBinomial(4.0, 2.5).log_prob(counts)
    np.testing.assert_allclose(ours, whole.logpmf(counts) - whole.logsf(0), atol=1e-5)
    terms = np.arange(1, 80)
    series = stats.poisson.logpmf(terms, 3**0.5 / 0.5 / 2) + stats.gamma.logpdf(1.7, terms, scale=3**0.5)
    assert sn.distributions.Tweedie(3.0, 2.0, 1.5).log_prob(1.7) == pytest.approx(
        special.logsumexp(series), abs=1e-4
    )

    # A path of four areas, and an island. The path's mean has a tenth of the sd that independence gives.
    adjacency = np.diag([1, 1, 1, 0], 1) + np.diag([1, 1, 1, 0], -1)
    smooth, covariance = np.linalg.pinv(np.diag([1, 2, 2, 1]) - adjacency[:4, :4]), np.eye(5)
    covariance[:4, :4] = smooth / stats.gmean(np.diag(smooth)) + 0.01 / 4
    x = np.array([0.3, -0.5, 0.4, -0.1, 1.2])
    for law, mix in (
        (sn.distributions.ICAR(adjacency, sd), 1),
        (sn.distributions.BYM2(adjacency, sd, share), share),
    ):
        expected = sd**2 * (mix * covariance + (1 - mix) * np.eye(5))
        density = log_density(lambda law=law: numpyro.sample("x", law), (), {}, {"x": x})[0]
        assert density == pytest.approx(stats.multivariate_normal(cov=expected).logpdf(x), abs=1e-4)
        np.testing.assert_allclose(np.cov(law.sample(jax.random.key(0), (8000,)).T), expected, atol=0.12)
