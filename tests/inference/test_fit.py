"""`fit` with its default method, against closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import sivi_numpyro as sn
from sivi_numpyro.inference import memory
from sivi_numpyro.inference.hmc.chains import _thinned

pytestmark = pytest.mark.filterwarnings("error::sivi_numpyro.FitWarning")


def fit(model, *args, **kwargs):
    return sn.fit(0, model, *args, progress_bar=False, **kwargs)


def ks(draws, exact):
    return stats.kstest(draws, exact.cdf).statistic


def line(X, y, unit):
    """Normal-inverse-gamma regression, whose marginals are Student's t and an inverse gamma."""
    variance = numpyro.sample("variance", dist.InverseGamma(2.0, unit**2))
    beta = numpyro.sample(
        "beta", dist.Normal(0, 100 * jnp.sqrt(variance) / jnp.array([1, unit, unit])).to_event(1)
    )
    numpyro.sample("y", dist.Normal(X @ beta, jnp.sqrt(variance)), obs=y)


def line_data(unit):
    rng = np.random.default_rng(0)
    x = rng.normal(3, 1, 25)
    X = np.column_stack([np.ones(25), unit * x, unit * (x + 0.01 * rng.normal(size=25))])
    return X, unit * (1 + x + rng.normal(size=25)), np.array(unit)


ROUTES = pytest.mark.parametrize("method", [sn.SIVI(), sn.SIVI(max_steps=12_700)], ids=["default", "network"])


@ROUTES
@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
def test_a_conjugate_posterior_in_any_units(unit, method):
    X, y, _ = data = line_data(unit)
    covariance = np.linalg.inv(X.T @ X + np.diag([1, unit**2, unit**2]) / 100**2)
    mean = covariance @ X.T @ y
    shape, rate = 2 + 25 / 2, unit**2 + y @ (y - X @ mean) / 2
    posterior = fit(line, *data, method=method)
    assert posterior.converged and posterior.diagnostics["steps"] == (
        len(posterior.losses) if method.max_steps else 0
    )
    assert ks(posterior.draws["variance"], stats.invgamma(shape, scale=rate)) < 0.03
    for j in range(3):
        exact = stats.t(2 * shape, mean[j], np.sqrt(rate / shape * covariance[j, j]))
        assert ks(posterior.draws["beta"][:, j], exact) < 0.03


@ROUTES
def test_the_seed_decides_the_draws_and_the_guide_is_returned(capsys, method):
    data = line_data(1.0)
    first, other = fit(line, *data, method=method), sn.fit(1, line, *data, method=method)
    assert "Fitted" in capsys.readouterr().err
    np.testing.assert_array_equal(first.draws["beta"], fit(line, *data, method=method).draws["beta"])
    assert not np.array_equal(first.draws["beta"], other.draws["beta"])
    assert first.stages == (
        ("gaussian", "network", "rejection") if method.max_steps else ("gaussian", "chains")
    )
    if "rejection" in first.stages:
        assert len(np.unique(first.draws["beta"], axis=0)) == 4000
    redrawn = first.guide.sample_posterior(jax.random.key(1), first.params, sample_shape=(4000,))
    assert stats.ks_2samp(redrawn["variance"], first.draws["variance"]).statistic < 0.05


def test_a_gaussian_posterior_needs_no_network_and_its_last_loss_is_the_evidence(monkeypatch):
    y = np.array([0.5, -1.0, 2.0])

    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal().expand([3]))), obs=y)

    monkeypatch.delattr("sivi_numpyro.inference.sivi.steps.run_block")
    posterior = fit(model)
    assert ks(posterior.draws["x"][:, 2], stats.norm(1, 0.5**0.5)) < 0.03
    assert posterior.losses[-1] == pytest.approx(-stats.norm(0, 2**0.5).logpdf(y).sum(), abs=0.01)


def test_changed_globals_are_not_served_from_the_compilation_cache():
    settings = {}

    def model():
        numpyro.sample("x", dist.Normal(settings["array"][0] + settings["number"]))

    for array, number in ((0.0, 1.0), (5.0, 1.0), (5.0, 20.0)):
        settings.update(array=jnp.full(2, array), number=number)
        assert fit(model).draws["x"].mean() == pytest.approx(array + number, abs=0.1)


def funnels():
    with numpyro.plate("funnels", 12):
        numpyro.sample("x", dist.Normal(0, jnp.exp(numpyro.sample("log_scale", dist.Normal(0, 0.7)))))


def test_more_funnels_than_noise_dimensions_are_mended_by_short_chains():
    posterior = fit(funnels)
    assert posterior.diagnostics["refinement_steps"] > 0
    assert max(ks(column, stats.norm(0, 0.7)) for column in posterior.draws["log_scale"].T) < 0.05


@pytest.mark.arviz
@pytest.mark.parametrize("count", [200, 1000, 4000])
def test_arviz_finds_the_reported_mixing_in_the_draws_that_are_returned(count):
    import arviz as az

    posterior = fit(funnels, num_draws=count)
    data, figures = posterior.to_arviz(), posterior.diagnostics
    assert data.posterior["x"].shape == (figures["chains"], count / figures["chains"], 12)
    r_hats, sizes = (np.append(*(of(data)[site] for site in ("x", "log_scale"))) for of in (az.rhat, az.ess))
    assert figures["chains"] >= 10 and r_hats.max() == pytest.approx(figures["max_r_hat"], abs=0.005)
    # The reported size also covers the spreads, so it may be the smaller.
    assert 0.9 * figures["min_ess"] < sizes.min() < 2 * figures["min_ess"]


def test_chains_are_thinned_in_order_and_may_differ_in_length():
    times = np.array([3, 0, 4, 1, 2])
    by_chain = (10 * np.arange(3)[:, None] + times)[..., None]
    assert _thinned(by_chain, np.argsort(times), 7).ravel().tolist() == [0, 2, 4, 10, 14, 20, 24]


def test_the_check_flags_a_fit_stopped_early():
    with pytest.warns(sn.FitWarning) as caught:
        posterior = fit(funnels, method=sn.SIVI(max_steps=10, correct=False))
    messages = " ".join(str(warning.message) for warning in caught)
    assert "not converged after 10 steps" in messages and "does not match the posterior" in messages
    assert not posterior.converged and not posterior.trusted


def test_the_check_flags_the_literal_preset():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sn.FitWarning)
        posterior = fit(line, *line_data(1.0), method=sn.SIVI.paper(max_steps=1000))
    assert any("does not match the posterior" in problem for problem in posterior.problems)


def test_distant_modes_are_reported():
    def mirror():
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("x", dist.Normal(0, 10).expand([3])) ** 2, 0.5), obs=25.0
        )

    with pytest.warns(sn.FitWarning, match="more than one mode"):
        fit(mirror)


def test_steps_that_are_not_finite_are_skipped_and_counted():
    def wall():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("wall", jnp.where(x > 2.7, jnp.nan, 0.0))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sn.FitWarning)
        posterior = fit(wall, method=sn.SIVI(num_particles=31))
    assert posterior.diagnostics["skipped_steps"] == np.isnan(posterior.losses).sum() > 0
    assert ks(posterior.draws["x"], stats.truncnorm(-np.inf, 2.7)) < 0.03
    assert posterior.draws["x"].max() <= 2.7


def test_a_density_that_is_nowhere_finite_names_its_site():
    def model(y):
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("heights", dist.Normal(mean, validate_args=False), obs=y)

    with pytest.raises(ValueError, match="not finite at any initial point, at site 'heights'"):
        fit(model, np.array([1.0, np.nan]))


def test_model_parameters_maximise_the_evidence():
    y = np.random.default_rng(0).normal(50, 3, 30)

    def model():
        centre = numpyro.param("centre", 0.0)
        spread = numpyro.param("spread", 1.0, constraint=dist.constraints.positive)
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(centre, spread).expand([30]))), obs=y)

    params = fit(model).params
    assert [float(params["centre"]), float(params["spread"])] == pytest.approx(
        [y.mean(), np.sqrt(y.var() - 1)], rel=0.01
    )


def test_numpy_on_the_arguments_and_subsampled_latents_both_work():
    def model(group, y):
        with numpyro.plate("groups", len(np.unique(group)), subsample_size=1):
            effect = numpyro.sample("effect", dist.Normal())
        numpyro.sample("y", dist.Normal(effect[group]), obs=y)

    draws = fit(model, np.array([0, 1, 1]), np.array([2.0, 3.0, 3.0])).draws["effect"]
    np.testing.assert_allclose(draws.mean(0), [1, 2], atol=0.05)


def test_too_large_a_problem_is_refused_with_its_size(monkeypatch):
    def model():
        numpyro.deterministic("surface", numpyro.sample("x", dist.Normal()) * jnp.ones(10**7))

    monkeypatch.setattr(memory, "memory_limit", lambda: 8 * 10**9)
    with pytest.raises(MemoryError, match=r"needs about 3\d\d\.\d GB.*'surface'"):
        fit(model)


@pytest.mark.parametrize(
    ("name", "value"), [("method", "vb"), ("method", sn.SIVI), ("num_draws", 0), ("num_draws", 1.5)]
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        fit(funnels, **{name: value})


@pytest.mark.parametrize("name", ["max_steps", "tolerance", "learning_rate", "num_particles", "batch_size"])
def test_bad_options_are_named(name):
    with pytest.raises(ValueError, match=name):
        sn.SIVI(**{name: -1})
