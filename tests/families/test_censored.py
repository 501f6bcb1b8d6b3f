"""Censored rows and ordered responses against SciPy, in float32 and far into the tails."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from sivi_numpyro.families.censored import Censored
from sivi_numpyro.families.numerics.link_noise import NoisyResponse
from sivi_numpyro.families.numerics.tails import beta_logit, gamma_logit
from sivi_numpyro.families.ordered import OrderedBeta, Ordinal
from sivi_numpyro.families.table import get_family, get_likelihood

expit, exp, TRIALS = special.expit, np.exp, 12
# From eta and one parameter's site.
SCIPY = {
    "gaussian": lambda eta, s: stats.norm(eta, exp(s / 2)),
    "student_t": lambda eta, s: stats.t(exp(s), eta, exp(s / 2)),
    "lognormal": lambda eta, s: stats.lognorm(exp(s / 2), scale=exp(eta - exp(s) / 2)),
    "gamma": lambda eta, s: stats.gamma(exp(s), scale=exp(eta - s)),
    "weibull": lambda eta, s: stats.weibull_min(exp(s), scale=exp(eta) / special.gamma(1 + exp(-s))),
    "beta": lambda eta, s: stats.beta(exp(s) * expit(eta), exp(s) * expit(-eta)),
    "poisson": lambda eta, s: stats.poisson(exp(eta)),
    "negbinomial": lambda eta, s: stats.nbinom(s, s / (s + exp(eta))),
    "negbinomial1": lambda eta, s: stats.nbinom(exp(eta - s), expit(-s)),
    "binomial": lambda eta, s: stats.binom(TRIALS, expit(eta)),
    "binomial probit": lambda eta, s: stats.binom(TRIALS, special.ndtr(eta)),
    "betabinomial": lambda eta, s: stats.betabinom(TRIALS, exp(s) * expit(eta), exp(s) * expit(-eta)),
}


def log_prob(family, y, side, eta, value, source=None):
    sites = dict.fromkeys(family.parameters, value) | {"key": Censored.key_of(side, source)}
    return Censored(family).distribution(eta, sites, TRIALS).log_prob(y)


@pytest.mark.parametrize("name", SCIPY)
def test_censored_rows_and_their_slopes_match_scipy(name):
    family, point = get_family(*name.split()), np.array([0.8, 1.1])
    y = np.repeat(SCIPY[name](*point).ppf([1e-6, 0.02, 0.3, 0.55, 0.9, 1 - 1e-4]), 3).astype(np.float32)
    y = y.clip(max=TRIALS - 1 if family.has_trials else 0.9999 if name == "beta" else None).astype(float)
    side = np.resize([-1, 0, 1], len(y))

    def theirs(point):
        law = SCIPY[name](*point)
        exact = law.logpmf(y) if hasattr(law, "logpmf") else law.logpdf(y)
        return np.choose(side + 1, [law.logcdf(y), exact, law.logsf(y)])

    def ours(point):
        return log_prob(family, y, side, *point)

    values, slopes = jax.jit(lambda point: (ours(point), jax.jacfwd(ours)(point)))(point)
    expected = [(theirs(point + step) - theirs(point - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(values, theirs(point), rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(slopes, np.transpose(expected), rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize(
    "name", ["tweedie", "zero_inflated_poisson", "truncated_negbinomial", "delta_poisson_link_gamma"]
)
def test_other_censored_rows_add_up_the_density(name):
    family = get_likelihood(name).components[0].family
    law = family.distribution(0.8, dict.fromkeys(family.parameters, 1.4))
    if family.values.constraint.is_discrete:
        y = np.arange(name.startswith("truncated"), 9.0)
        below = np.cumsum(exp(law.log_prob(y)))
    else:
        y = np.r_[0, np.geomspace(1e-6, 30, 3001)]
        density = exp(np.asarray(law.log_prob(y), float))
        y, below = y[::300], (density[0] + integrate.cumulative_trapezoid(density, y, initial=0))[::300]
    left, right = jax.jit(jax.vmap(lambda side: log_prob(family, y, side, 0.8, 1.4)))(np.array([-1, 1]))
    np.testing.assert_allclose(exp([left, right]), [below, 1 - below], atol=1e-4)


def test_each_source_is_censored_by_its_own_family():
    family = get_likelihood([("a", "poisson"), ("b", "gamma")]).components[0].family
    found = log_prob(family, np.full(4, 2.0), np.array([-1, 1, -1, 0]), 0.8, 1.1, np.array([0, 0, 1, 1]))
    counts, amounts = SCIPY["poisson"](0.8, 1.1), SCIPY["gamma"](0.8, 1.1)
    expected = [counts.logcdf(2), counts.logsf(2), amounts.logcdf(2), amounts.logpdf(2)]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_tails_hold_at_any_shape_and_have_finite_curvature_beyond_floating_point():
    a, b, chance = (
        one.ravel() for one in np.meshgrid([0.05, 1, 30, 3000], [0.3, 700], [1e-12, 0.2, 0.5, 0.999])
    )
    with np.errstate(divide="ignore"):
        places = np.log(stats.gamma.ppf(chance, a)), special.logit(stats.beta.ppf(chance, a, b))
    for function, x in zip((lambda a, b, x: gamma_logit(a, x), beta_logit), places, strict=True):
        found = jax.jit(function)(a, b, x)
        np.testing.assert_allclose(found[abs(x) < 25], special.logit(chance)[abs(x) < 25], atol=5e-3)
        curvatures = jax.jit(jax.vmap(jax.hessian(function, (0, 1, 2))))(
            a, b, np.resize([-150.0, 0, 150], len(a))
        )
        assert np.isfinite(jax.tree.leaves(curvatures)).all()


def test_ordinal_masses_are_differences_of_the_logistic():
    family, widths = Ordinal(["-1", "2", "3", "7"]), {"log_width_1": -0.5, "log_width_2": 1.0}
    y, eta = np.array([-1.0, 2, 3, 7]), np.array([[-60.0], [0.4], [3.0]])
    cuts = np.r_[-np.inf, 0, np.cumsum(exp([-0.5, 1.0])), np.inf]
    masses, law = -np.diff(stats.logistic.sf(cuts, eta)), family.distribution(eta, widths)
    np.testing.assert_allclose(law.log_prob(y), np.log(masses), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(law.cdf(y + 0.5), masses.cumsum(axis=1))
    np.testing.assert_allclose(law.mean[:, 0], masses @ y, rtol=1e-5)
    draws = family.draw(np.random.default_rng(0), np.full(20_000, 0.4), widths)
    np.testing.assert_allclose((draws[:, None] == y).mean(axis=0), masses[1], atol=0.01)
    assert family.response_sd(np.array([0.4]), widths, 1, 0) == pytest.approx(draws.std(), rel=0.02)


def test_ordered_beta_is_a_beta_between_two_masses():
    family, sites = OrderedBeta(), {"log_precision": -1.0, "zero_cut": -1.5, "log_width": 1.2}
    zero, one = stats.logistic.cdf(-1.5, 0.8), stats.logistic.sf(-1.5 + exp(1.2), 0.8)
    inner, between, law = SCIPY["beta"](0.8, -1.0), 1 - zero - one, family.distribution(0.8, sites)
    y = np.array([0, 0.3, 1])
    np.testing.assert_allclose(exp(law.log_prob(y)), [zero, between * inner.pdf(0.3), one], rtol=1e-5)
    np.testing.assert_allclose(law.cdf(y), [zero, zero + between * inner.cdf(0.3), 1])
    np.testing.assert_allclose(family.below(y, np.full(3, 0.8), *sites.values())[[0, 2]], [0, 1 - one])
    draws = family.draw(np.random.default_rng(0), np.full(40_000, 0.8), sites)
    expected = [zero, one, law.mean, family.response_sd(np.array(0.8), sites, 1, 0)]
    np.testing.assert_allclose(
        [np.mean(draws == 0), np.mean(draws == 1), draws.mean(), draws.std()], expected, atol=0.007
    )


@pytest.mark.parametrize("name", ["lognormal", "weibull", "ordinal", "ordered_beta"])
def test_noise_in_the_link_is_integrated_out_of_censored_and_ordered_rows(name):
    family = Censored(get_likelihood(name, classes=list("1234")).components[0].family)
    y = np.array({"ordinal": [1, 3, 3, 4.0], "ordered_beta": [0.4, 0, 0.7, 1]}.get(name, [0.5, 2, 9, 30]))
    sites = dict.fromkeys(family.parameters, 0.3) | {"key": Censored.key_of(np.array([-1, 0, 1, 0]), None)}
    z = np.linspace(-8, 8, 801)[:, None]
    given = family.distribution(0.8 + 0.7 * z, sites).log_prob(y)
    found = jax.jit(lambda: NoisyResponse(family, np.full(4, 0.8), 0.7, sites, 1, nodes=5).log_prob(y))()
    np.testing.assert_allclose(
        found, special.logsumexp(given + stats.norm.logpdf(z), 0) + np.log(0.02), atol=3e-3
    )
