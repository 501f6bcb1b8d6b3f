import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from sivi_numpyro.families.table import FAMILIES, get_family

ETA, TRIALS = 0.8, 9
MEAN, P = np.exp(ETA), special.expit(ETA)
SITES = {
    "log_tau2": -0.4,
    "kappa": 1.7,
    "log_alpha": 1.2,
    "log_precision": 2.5,
    "log_phi": 0.3,
    "power": 1.4,
    "logit_zero": -0.5,
}
SCIPY = {
    "gaussian": stats.norm(ETA, np.exp(-0.2)),
    "bernoulli": stats.bernoulli(P),
    "binomial": stats.binom(TRIALS, P),
    "poisson": stats.poisson(MEAN),
    "negbinomial": stats.nbinom(1.7, 1.7 / (1.7 + MEAN)),
    "gamma": stats.gamma(np.exp(1.2), scale=MEAN / np.exp(1.2)),
    "beta": stats.beta(P * np.exp(2.5), (1 - P) * np.exp(2.5)),
}


def response(name, eta=ETA):
    return get_family(name).distribution(eta, SITES, TRIALS)


@pytest.mark.parametrize("name", SCIPY)
def test_matches_scipy_in_float64(name, float64):
    ours, theirs = response(name), SCIPY[name]
    y = theirs.ppf(np.linspace(0.001, 0.999, 30))
    expected = theirs.logpmf(y) if hasattr(theirs, "logpmf") else theirs.logpdf(y)
    np.testing.assert_allclose(ours.log_prob(y), expected, atol=1e-11)
    np.testing.assert_allclose(ours.cdf(np.r_[-1, y]), theirs.cdf(np.r_[-1, y]), atol=1e-12)
    np.testing.assert_allclose(ours.mean, theirs.mean())


@pytest.mark.parametrize("name", ["poisson", "negbinomial"])
def test_zero_inflation_matches_scipy(name, float64):
    ours, y, zero = response(f"zero_inflated_{name}"), np.arange(80), special.expit(-0.5)
    mass = zero * (y == 0) + (1 - zero) * SCIPY[name].pmf(y)
    np.testing.assert_allclose(ours.log_prob(y), np.log(mass), atol=1e-10)
    np.testing.assert_allclose(ours.cdf(y), mass.cumsum())
    np.testing.assert_allclose(ours.mean, mass @ y)


@pytest.mark.parametrize("eta", [ETA, 9.0])
def test_tweedie_integrates_to_its_moments_and_cdf(eta, float64):
    ours, mean = response("tweedie", eta), np.exp(eta)
    y = np.geomspace(1e-12, 60 * mean, 20_001)
    density, zero = np.exp(ours.log_prob(y)), np.exp(ours.log_prob(0.0))
    total, first, second = (integrate.simpson(density * y**k, x=y) for k in range(3))
    np.testing.assert_allclose([zero + total, first], [1, mean], rtol=1e-5)
    assert second / total - first**2 / total == pytest.approx(np.exp(0.3) * mean**1.4 / total, rel=2e-3)
    cumulative = zero + integrate.cumulative_simpson(density, x=y, initial=0)
    np.testing.assert_allclose(ours.cdf(y[::50]), cumulative[::50], atol=1e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_both_samplers_follow_the_cdf(name):
    ours, size = response(name), 20_000
    in_numpy = get_family(name).draw(np.random.default_rng(0), np.full(size, ETA), SITES, TRIALS)
    for draws in (in_numpy, np.asarray(ours.sample(jax.random.key(0), (size,)))):
        assert get_family(name).values.allows(draws).all()
        points = np.quantile(draws, np.linspace(0.02, 0.98, 25), method="lower")
        np.testing.assert_allclose((draws[:, None] <= points).mean(axis=0), ours.cdf(points), atol=0.014)
        assert draws.mean() == pytest.approx(float(ours.mean), abs=4 * float(draws.std()) / size**0.5)


def test_large_poisson_draws_have_the_right_spread():
    draws = np.asarray(response("poisson", np.log(1e8)).sample(jax.random.key(1), (20_000,)))
    assert draws.std() == pytest.approx(1e4, rel=0.02)


@pytest.mark.parametrize("name", ["binomial", "zero_inflated_negbinomial", "tweedie"])
def test_passes_through_jit_as_a_pytree(name):
    ours, y = response(name, np.array([0.1, 0.8, 2.0])), np.array([0.0, 2.0, 7.0])
    np.testing.assert_allclose(jax.jit(lambda fn: fn.cdf(y))(ours), ours.cdf(y), atol=1e-4)
    assert jax.tree.map(lambda leaf: leaf, ours).batch_shape == (3,)


def test_unknown_family_gets_the_nearest_name():
    with pytest.raises(ValueError, match="Unknown family 'Poison'. Did you mean 'poisson'"):
        get_family("Poison")
