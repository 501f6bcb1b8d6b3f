import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from sivi_numpyro.families.numerics.link_noise import NoisyResponse
from sivi_numpyro.families.table import FAMILIES, LIKELIHOODS, get_family
from sivi_numpyro.families.units import Units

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
    "log_df": 1.5,
    "log_shape": -0.5,
}
SCIPY = {
    "gaussian": stats.norm(ETA, np.exp(-0.2)),
    "student_t": stats.t(np.exp(1.5), ETA, np.exp(-0.2)),
    "lognormal": stats.lognorm(np.exp(-0.2), scale=MEAN * np.exp(-np.exp(-0.4) / 2)),
    "bernoulli": stats.bernoulli(P),
    "binomial": stats.binom(TRIALS, P),
    "betabinomial": stats.betabinom(TRIALS, P * np.exp(2.5), (1 - P) * np.exp(2.5)),
    "negbinomial1": stats.nbinom(MEAN / np.exp(0.3), special.expit(-0.3)),
    "poisson": stats.poisson(MEAN),
    "negbinomial": stats.nbinom(1.7, 1.7 / (1.7 + MEAN)),
    "gamma": stats.gamma(np.exp(1.2), scale=MEAN / np.exp(1.2)),
    "weibull": stats.weibull_min(np.exp(-0.5), scale=MEAN / special.gamma(1 + np.exp(0.5))),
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


@pytest.mark.parametrize("name", FAMILIES)
def test_each_row_may_have_its_own_parameters(name):
    family, eta, trials = get_family(name), np.array([ETA, -0.3]), np.array([TRIALS, 4])
    rows = [{site: SITES[site] * factor for site in family.parameters} for factor in (1, 0.8)]
    sites = {site: np.array([row[site] for row in rows]) for site in family.parameters}
    draws = family.draw(np.random.default_rng(0), np.tile(eta, (8000, 1)), sites, trials)
    y, inner = np.quantile(draws, 0.6, axis=0, method="lower"), family.inverse_link(eta)

    def answers(y, eta, inner, sites, trials):
        one = family.distribution(eta, sites, trials)
        return one.cdf(y), family.mean(eta, sites, trials), family.link_noise(inner, sites, trials) + 0 * eta

    alone = np.transpose([answers(y[i], eta[i], inner[i], rows[i], trials[i]) for i in range(2)])
    np.testing.assert_allclose(answers(y, eta, inner, sites, trials), alone)
    np.testing.assert_allclose((draws <= y).mean(axis=0), alone[0], atol=0.02)
    if family.parameters:
        arrays = [np.float32(array) for array in (y, eta, *family.extra(sites, trials))]
        both = jax.jit(lambda *rows: (family.log_density(*rows), jax.vmap(family.log_density)(*rows)))
        np.testing.assert_allclose(*both(*arrays), rtol=1e-5)


@pytest.mark.parametrize(("link", "curve"), [("cloglog", stats.gumbel_l), ("probit", stats.norm)])
@pytest.mark.parametrize("name", ["bernoulli", "binomial", "betabinomial", "beta"])
def test_other_links_match_scipy(name, link, curve):
    family, eta = get_family(name, link), np.array([-4.5, -3.4, -1, 0, 0.8, 1.5])
    p, precision, trials = curve.cdf(eta), np.exp(2.5), TRIALS if family.has_trials else 1
    theirs = {
        "betabinomial": stats.betabinom(trials, p * precision, (1 - p) * precision),
        "beta": stats.beta(p * precision, (1 - p) * precision),
    }.get(name, stats.binom(trials, p))
    y = np.full(6, 0.3 if name == "beta" else trials // 2)
    np.testing.assert_allclose(family.distribution(eta, SITES, trials).cdf(y), theirs.cdf(y), atol=1e-10)
    np.testing.assert_allclose(family.mean(eta, SITES, trials), theirs.mean())
    np.testing.assert_allclose(family.apply_link(p), eta, atol=1e-10)
    noise = theirs.var() / (trials * curve.pdf(eta)) ** 2
    np.testing.assert_allclose(family.link_noise(p, SITES, trials), noise)
    draws = family.draw(np.random.default_rng(0), np.tile(eta, (8000, 1)), SITES, trials)
    np.testing.assert_allclose((draws <= y).mean(axis=0), theirs.cdf(y), atol=0.02)
    assert family == get_family(name, link) != get_family(name) == get_family(name, "logit")


def test_a_link_that_does_not_suit_is_refused():
    with pytest.raises(ValueError, match="poisson family, whose link is always 'log'.*: bernoulli, "):
        get_family("poisson", "cloglog")
    with pytest.raises(ValueError, match="one of logit, cloglog, probit for the beta family, not 'log'"):
        get_family("beta", "log")


def test_large_poisson_draws_have_the_right_spread():
    draws = np.asarray(response("poisson", np.log(1e8)).sample(jax.random.key(1), (20_000,)))
    assert draws.std() == pytest.approx(1e4, rel=0.02)


@pytest.mark.parametrize("name", ["binomial", "betabinomial", "zero_inflated_negbinomial", "tweedie"])
def test_passes_through_jit_as_a_pytree(name):
    ours, y = response(name, np.array([0.1, 0.8, 2.0])), np.array([0.0, 2.0, 7.0])
    np.testing.assert_allclose(jax.jit(lambda fn: fn.cdf(y))(ours), ours.cdf(y), atol=1e-4)
    assert jax.tree.map(lambda leaf: leaf, ours).batch_shape == (3,)


def test_unknown_family_gets_the_nearest_name():
    with pytest.raises(ValueError, match="Unknown family 'Poison'. Did you mean 'poisson'"):
        get_family("Poison")


@pytest.mark.parametrize(("eta", "kappa"), [(ETA, 1.7), (-9.0, 0.3), (-5.0, 40.0), (3.0, 0.9)])
def test_truncation_matches_scipy(eta, kappa, float64):
    family, y = get_family("truncated_negbinomial"), np.arange(1, 900)
    ours, counts = (
        family.distribution(eta, {"kappa": kappa}),
        stats.nbinom(kappa, kappa / (kappa + np.exp(eta))),
    )
    log_mass = counts.logpmf(y) - np.log(counts.sf(0))
    np.testing.assert_allclose(ours.log_prob(y), log_mass, atol=1e-8)
    np.testing.assert_allclose(ours.cdf(np.r_[0, y]), np.r_[0, np.exp(log_mass).cumsum()], atol=1e-8)
    np.testing.assert_allclose(ours.mean, np.exp(log_mass) @ y)
    draws = family.draw(np.random.default_rng(0), np.full(40_000, eta), {"kappa": kappa})
    np.testing.assert_allclose((draws[:, None] <= y[:60]).mean(axis=0), ours.cdf(y[:60]), atol=0.008)


@pytest.mark.parametrize("name", ["delta_gamma", "delta_lognormal", "hurdle_negbinomial"])
def test_two_parts_cover_their_values_and_need_a_formula(name):
    family, y = LIKELIHOODS[name], np.array([-1, 0, 0.5, 1, 7])
    positive = family.components[1].family
    np.testing.assert_array_equal(family.values.allows(y), (y == 0) | positive.values.allows(y))
    with pytest.raises(ValueError, match=f"needs a formula.* bernoulli and {positive.name}"):
        get_family(name)


@pytest.mark.parametrize("name", FAMILIES)
def test_standard_units_change_no_density(name, float64):
    family, rng = get_family(name), np.random.default_rng(1)
    own, offset, trials = rng.normal(size=30), rng.normal(size=30) + 1, np.full(30, TRIALS)
    y = family.draw(rng, own + offset, SITES, TRIALS)
    units = Units.of(family, y, offset, trials, np.ones(30), has_constant=True)
    seen, seen_offset = units.standardise(family, y, offset)
    standard = family.distribution(seen_offset + own, SITES, TRIALS).log_prob(seen)
    labelled = family.labelled(units.restore(family, SITES))
    sites = {site: one.from_label(labelled[one.label]) for site, one in family.parameters.items()}
    users = family.distribution(offset + units.level + units.link * own, sites, TRIALS).log_prob(y)
    np.testing.assert_allclose(standard + units.log_jacobian(family, y), users, atol=1e-8)


def test_a_wild_value_does_not_set_the_units_of_student_t():
    y = np.r_[1e9, np.random.default_rng(0).normal(50, 3, 999)]
    units = Units.of(get_family("student_t"), y, np.zeros(1000), np.ones(1000), np.ones(1000), True)
    assert (units.level, units.response) == pytest.approx((50, 3), rel=0.1)


def test_student_t_with_link_noise_matches_a_convolution():
    y, spread, df = (grid.ravel() for grid in np.meshgrid([0, 1, 4, 20.0], [0, 0.2, 3], [0.8, 3, 60]))
    z = np.linspace(-12, 12, 4801)[:, None]
    expected = special.logsumexp(stats.t.logpdf(y, df, spread * z, 0.3) + stats.norm.logpdf(z), axis=0)
    sites = {"log_tau2": 2 * np.log(0.3), "log_df": np.log(df)}
    found = jax.jit(lambda: NoisyResponse(get_family("student_t"), 0 * y, spread, sites, 1).log_prob(y))()
    np.testing.assert_allclose(found, expected + np.log(0.005), atol=0.003)
