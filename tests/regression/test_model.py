import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import special, stats
from scipy.spatial.distance import cdist

import sivi_numpyro as sn
from sivi_numpyro.families.numerics.link_noise import NoisyResponse
from sivi_numpyro.families.table import FAMILIES
from sivi_numpyro.families.units import Units
from sivi_numpyro.regression.checking import checks
from sivi_numpyro.regression.checking.cross_validation import log_scores
from sivi_numpyro.regression.storage import layout


@pytest.mark.parametrize(
    ("family", "sites", "trials", "y", "exact"),
    [
        ("poisson", {}, 1, [0, 1, 7, 5000], lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
        (
            "binomial",
            {},
            400,
            [0, 3, 200, 400],
            lambda y, eta: stats.binom.logpmf(y, 400, special.expit(eta)),
        ),
        ("gaussian", {"log_tau2": -2.0}, 1, [0, 9], lambda y, e: stats.norm.logpdf(y, e, np.exp(-1))),
        (
            "lognormal",
            {"log_tau2": 0.0},
            1,
            [0.1, 9],
            lambda y, e: stats.lognorm.logpdf(y, 1, 0, np.exp(e - 0.5)),
        ),
        (
            "gamma",
            {"log_alpha": np.log(30)},
            1,
            [0.1, 1, 4, 90],
            lambda y, e: stats.gamma.logpdf(y, 30, 0, np.exp(e) / 30),
        ),
    ],
)
def test_quadrature_matches_a_dense_integral(family, sites, trials, y, exact):
    y, eta, spread = (grid.ravel() for grid in np.meshgrid(y, [-2.0, 1, 4], [0.3, 1.5]))
    z = np.linspace(-40, 40, 40001)[:, None]
    expected = special.logsumexp(exact(y, eta + spread * z) + stats.norm.logpdf(z), axis=0) + np.log(0.002)
    found = jax.jit(lambda: NoisyResponse(FAMILIES[family], eta, spread, sites, trials).log_prob(y))()
    np.testing.assert_allclose(found, expected, atol=0.005, rtol=1e-4)
    few = jax.jit(lambda: NoisyResponse(FAMILIES[family], eta, spread, sites, trials, nodes=5).log_prob(y))()
    np.testing.assert_allclose(few[expected > -12], expected[expected > -12], atol=0.01)


def test_the_latents_coordinates_leave_the_stated_model_unchanged(survey):
    spec = sn.SpatialGLMM(
        "count ~ depth", "poisson", coords=("x", "y"), groups=["observer"], weights="hours", rank=6, range=900
    )
    model, designs, data = spec.numpyro_model(survey)
    model.nodes = 21  # A draw from the prior lies far from the data, where a few nodes are not exact.

    @jax.jit
    def run(key):
        trace = handlers.trace(handlers.seed(model, key)).get_trace(*designs, **data)
        values = {name: site["value"] for name, site in trace.items() if site["type"] != "plate"}
        latents = {name: value for name, value in values.items() if name.endswith(("latent", "sd", "sd_0"))}
        laws = {name: trace[f"{name}_scaled_latent"]["fn"] for name in ("beta", "delta", "effect_0")}
        widths = {name: 1 / getattr(law, "base_dist", law).scale for name, law in laws.items()}
        return values, widths, log_density(model, designs, data, latents)[0]

    values, widths, found = jax.device_get(run(jax.random.key(3)))
    sds = {
        "beta": 2.5,
        "delta": np.exp(values["log_field_sd"] + model.terms[1].surface.covariance.logs(0.0)[0]),
        "effect_0": np.exp(values["log_group_sd_0"]),
    }
    X, basis, left_out, _ = designs
    eta = data["offset"] + X @ values["beta"] + basis @ values["delta"] + values["effect_0"][survey.observer]
    # The basis and what it leaves out add up to the field's variance at every site.
    variance = left_out.variance(values["delta_noise"])
    np.testing.assert_allclose(
        variance + basis**2 @ sds["delta"] ** 2, np.exp(2 * values["log_field_sd"]), 1e-4
    )
    z = np.linspace(-200, 200, 40_001)[:, None]
    given = survey.hours.to_numpy() * stats.poisson.logpmf(survey["count"], np.exp(eta + variance**0.5 * z))
    expected = (special.logsumexp(given + stats.norm.logpdf(z), axis=0) + np.log(0.01)).sum()
    expected += stats.norm.logpdf([values["log_field_sd"], values["log_group_sd_0"]], np.log(0.5)).sum()
    for name, sd in sds.items():
        expected += (stats.norm.logpdf(values[name], 0, sd) + np.log(widths[name] * sd)).sum()
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_prepares_finite_arguments(survey, name):
    family, rng = FAMILIES[name], np.random.default_rng(0)
    typical = {site: parameter.typical for site, parameter in family.parameters.items()}
    frame = survey.assign(n=5, value=family.draw(rng, survey.field.to_numpy(), typical, 5))
    trials = "n" if family.has_trials else None
    spec = sn.SpatialGLMM("value ~ habitat", name, coords=("x", "y"), trials=trials, rank=5, range=900)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(spec.numpyro_model(frame)[1:]))


def test_tweedie_dispersion_returns_to_the_users_units():
    sites = Units(response=50.0, level=0.0, link=1.0).restore(
        FAMILIES["tweedie"], {"log_phi": np.log(2), "power": 1.3}
    )
    draws = FAMILIES["tweedie"].draw(np.random.default_rng(0), np.full(10**5, np.log(50)), sites)
    assert (draws / 50).var() == pytest.approx(2, rel=0.03)


def test_a_gaussian_fit_agrees_with_the_exact_gaussian_process():
    """Against a grid over (range, field sd, residual sd) with the field integrated out, in raw units."""
    rng = np.random.default_rng(0)
    points, z = rng.uniform(0, 1e4, (90, 2)), rng.normal(500, 100, 90)
    distances = cdist(points, points)
    field = np.linalg.cholesky(np.exp(-2 * distances / 4000)) @ rng.normal(size=90)
    y = 1e7 + 0.3 * z + 40 * field + 20 * rng.normal(size=90)
    frame = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": z, "value": y})
    fitted = sn.SpatialGLMM("value ~ z", coords=("x", "y")).fit(frame[:60], progress_bar=False)
    assert fitted.check() == [] and fitted.rank == 60

    centre, unit, extent = y[:60].mean(), y[:60].std(), np.sqrt(12 * points[:60].var(axis=0).sum())
    X = np.column_stack([np.ones(90), (z - z[:60].mean()) / z[:60].std()])
    axes = np.linspace(-4.5, 2, 16), np.linspace(-2.5, 1.5, 16), np.linspace(-7, 0.5, 16)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    log_weights = stats.norm.logpdf(grid, [np.log(0.2), np.log(0.5), -1.5], [1.2, 1, 2]).sum(axis=1)
    means, variances, train = [], [], (y[:60] - centre) / unit
    for k, (log_range, log_sd, log_tau2) in enumerate(grid):
        K = np.exp(2 * log_sd - 2 * distances / extent / np.exp(log_range)) + 2.5**2 * X @ X.T
        K += np.exp(log_tau2) * np.eye(90)
        solved = np.linalg.solve(K[:60, :60], np.column_stack([train, K[:60, 60:]]))
        log_weights[k] -= (train @ solved[:, 0] + np.linalg.slogdet(K[:60, :60])[1]) / 2
        means.append(centre + unit * K[60:, :60] @ solved[:, 0])
        variances.append(unit**2 * np.diag(K[60:, 60:] - K[60:, :60] @ solved[:, 1:]))
    weights, means, variances = special.softmax(log_weights), np.array(means), np.array(variances)
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))

    predicted = fitted.predict(frame[60:], scale="observation")
    assert np.abs((predicted["mean"] - mean) / sd).max() < 0.15
    np.testing.assert_allclose(predicted["sd"], sd, rtol=0.1)
    scores = -np.log(weights @ stats.norm.pdf(y[60:], means, np.sqrt(variances)))
    assert log_scores(fitted, frame[60:], y[60:]).mean() == pytest.approx(scores.mean(), abs=0.03)
    for name, column, scale in (("range", 0, extent), ("field_sd", 1, unit)):
        found = np.log(layout(fitted.predictors)[0][name] / scale).mean()
        assert found == pytest.approx(weights @ grid[:, column], abs=0.2)


def test_a_nugget_and_a_low_rank_still_give_calibrated_binomial_intervals(survey):
    rng = np.random.default_rng(0)
    frame = pd.concat([survey, survey.assign(x=survey.x.to_numpy()[::-1])], ignore_index=True).assign(n=200)
    eta = np.sin(frame.x / 1500) + np.cos(frame.y / 1500) - 1 + 0.6 * rng.normal(size=600)
    frame["ill"] = rng.binomial(200, special.expit(eta))
    # The truth is smooth. A rough field would claim some of the noise for what its basis leaves out.
    options = {"nugget": True, "rank": 10, "smoothness": 2.5}
    spec = sn.SpatialGLMM("ill ~ 1", "binomial", coords=("x", "y"), trials="n", **options)
    fitted = spec.fit(frame[:300], progress_bar=False)
    assert fitted.summary().loc["nugget_sd", "mean"] == pytest.approx(0.6, abs=0.08)
    new = frame[300:]
    predicted = fitted.predict(new, scale="observation")
    assert 0.92 <= new.ill.between(predicted.lower, predicted.upper).mean() <= 0.985
    np.testing.assert_allclose(fitted.predict(new.drop(columns="n"))["mean"] * 200, predicted["mean"], 1e-6)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("gaussian", {"log_tau2": 1.0}),
        ("binomial", {}),
        ("poisson", {}),
        ("negbinomial", {"kappa": 2.0}),
        ("gamma", {"log_alpha": 1.0}),
        ("beta", {"log_precision": 2.0}),
        ("tweedie", {"log_phi": 0.5, "power": 1.4}),
    ],
)
def test_pearson_residuals_have_unit_variance(name, parameters):
    family, rng = FAMILIES[name], np.random.default_rng(0)
    eta, trials = rng.normal(0.5, 0.5, 20000), np.full(20000, 7.0 if name == "binomial" else 1.0)
    residuals = checks.pearson_residuals(
        family, family.draw(rng, eta, parameters, trials), eta, trials, parameters
    )
    assert residuals.var() == pytest.approx(1, abs=0.05)
    assert checks.overdispersion(family, residuals) == []
    assert bool(checks.overdispersion(family, 2 * residuals)) == (name in ("poisson", "binomial"))


def test_overdispersion_that_a_field_of_full_rank_hides_is_reported():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((40, 2)), columns=["x", "y"])
    frame["count"] = rng.poisson(5000 * np.exp(np.sin(4 * frame.x) + 0.4 * rng.normal(size=40)))
    with pytest.warns(sn.FitWarning, match="passes through the data"):
        sn.SpatialGLMM("count ~ 1", "poisson", coords=("x", "y")).fit(frame, progress_bar=False)


def test_the_gradient_of_the_quadrature_is_that_of_its_sum_where_the_noise_is_wide():
    y = np.random.default_rng(0).lognormal(0, 1.5, 300)

    def total(both):
        noisy = NoisyResponse(
            FAMILIES["gamma"], both[0] + 0 * y, both[1] + 0 * y, {"log_alpha": 1.0}, 1, nodes=5
        )
        return noisy.log_prob(y).sum()

    at, both = np.array([0.3, 1.3]), jax.jit(jax.value_and_grad(total))
    differences = [(both(at + step)[0] - both(at - step)[0]) / 0.04 for step in 0.02 * np.eye(2)]
    np.testing.assert_allclose(both(at)[1], differences, atol=0.5)
