"""Log-densities and their derivatives against textbook formulas in 50-digit arithmetic."""

import itertools
import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from sivi_numpyro.families.numerics import special
from sivi_numpyro.families.numerics.tweedie_series import log_peak
from sivi_numpyro.families.table import get_family


def poisson(y, eta):
    return y * eta - mp.exp(eta) - mp.loggamma(y + 1)


def binomial(y, eta, n=1):
    return mp.log(mp.binomial(n, y)) + y * eta - n * mp.log1p(mp.exp(eta))


def negbinomial(y, eta, k):
    ways = mp.loggamma(y + k) - mp.loggamma(k) - mp.loggamma(y + 1)
    return ways + k * mp.log(k) + y * eta - (y + k) * mp.log(k + mp.exp(eta))


def negbinomial1(y, eta, log_phi):
    return negbinomial(y, eta, mp.exp(eta - log_phi))


def betabinomial(y, eta, log_precision, n):
    a, b = (mp.exp(log_precision) / (1 + mp.exp(side)) for side in (-eta, eta))
    return mp.log(mp.binomial(n, y) * mp.beta(y + a, n - y + b) / mp.beta(a, b))


def cloglog(y, eta, n=1):
    return mp.log(mp.binomial(n, y)) + y * mp.log(-mp.expm1(-mp.exp(eta))) - (n - y) * mp.exp(eta)


def probit(y, eta):
    return mp.log(mp.ncdf(eta if y else -eta))


def gamma(y, eta, log_alpha):
    alpha = mp.exp(log_alpha)
    return alpha * (log_alpha - eta - y * mp.exp(-eta)) + (alpha - 1) * mp.log(y) - mp.loggamma(alpha)


def beta(y, eta, log_precision):
    a, b = (mp.exp(log_precision) / (1 + mp.exp(side)) for side in (-eta, eta))
    return (a - 1) * mp.log(y) + (b - 1) * mp.log1p(-y) - mp.log(mp.beta(a, b))


def tweedie(y, eta, log_phi, p):
    rate = mp.exp((2 - p) * eta - log_phi) / (2 - p)
    if y == 0:
        return -rate
    shape, log_mean = (2 - p) / (p - 1), eta - mp.log(rate)
    # The offset keeps the window still while a finite difference crosses a whole number.
    mode = int(y ** (2 - p) / mp.exp(log_phi) / (2 - p) + 0.37)
    reach = 20 + 8 * math.isqrt(mode)
    counts = range(max(1, mode - reach), mode + reach)
    terms = (poisson(j, mp.log(rate)) + gamma(y, log_mean + mp.log(j), mp.log(j * shape)) for j in counts)
    return mp.log(mp.fsum(map(mp.exp, terms)))


def zero_inflated_negbinomial(y, eta, k, logit):
    return mp.log((mp.exp(logit) * (y == 0) + mp.exp(negbinomial(y, eta, k))) / (1 + mp.exp(logit)))


def truncated_negbinomial(y, eta, k):
    return negbinomial(y, eta, k) - mp.log(-mp.expm1(-k * mp.log1p(mp.exp(eta) / k)))


def student_t(y, eta, log_tau2, log_df):
    df = mp.exp(log_df)
    peak = -mp.log(mp.beta(df / 2, 0.5)) - (log_df + log_tau2) / 2
    return peak - (df + 1) / 2 * mp.log1p((y - eta) ** 2 / mp.exp(log_tau2) / df)


def grid(*axes):
    return list(itertools.product(*axes))


LOG_MEANS = np.log([1e-8, 1e-3, 1, 5, 40, 1e3, 1e6, 1e8])
COUNTS = [0, 1, 2, 5, 37, 1030, 1_001_000]
CASES = {
    "poisson": (poisson, grid(COUNTS, LOG_MEANS)),
    "bernoulli": (binomial, grid([0, 1], [-1e4, -18, -1, 0, 3, 18, 200])),
    "binomial": (
        binomial,
        [
            c
            for c in grid([0, 1, 7, 500_300, 1e6], [-300, -18, -1, 0, 18, 300], [0, 1, 7, 1e6])
            if c[0] <= c[2]
        ],
    ),
    "negbinomial": (negbinomial, grid(COUNTS, [-1e3, *LOG_MEANS, 1e3], [1e-3, 0.7, 3.9, 50, 1e4, 1e8])),
    "bernoulli probit": (probit, grid([0, 1], [-1e4, -40, -4.01, -3.99, -1, 0, 0.3, 3, 7, 200])),
    "binomial cloglog": (cloglog, grid([0, 3, 900], [-1e4, -90, -18, -3.6, -3.4, 0, 2, 5, 25], [900])),
    "betabinomial": (betabinomial, grid([0, 290, 1000], [-200, -18, -1, 4, 200], [-3, 2, 14], [1000])),
    "negbinomial1": (
        negbinomial1,
        grid([0, 1, 37], [-200, *LOG_MEANS], [-12, 0, 6]) + grid([1030, 1_001_000], LOG_MEANS[-3:], [0, 6]),
    ),
    "gamma": (gamma, grid([1e-8, 1.001, 7, 1e8], LOG_MEANS, np.log([0.01, 1, 4.1, 1e3, 1e6]))),
    "beta": (beta, grid([1e-6, 0.3, 0.501, 0.999], [-200, -18, -1, 0, 7, 18], np.log([0.1, 6, 1e3, 1e6]))),
    "tweedie": (tweedie, grid([0, 1e-3, 1, 5.9, 6.1, 90], [-18, 1.8], [-1, 0, 3], [1.05, 1.5, 1.9])),
    "truncated_negbinomial": (truncated_negbinomial, grid([1, 3], [-200, *LOG_MEANS], [1e-3, 0.7, 1e8])),
    "student_t": (student_t, grid([0, 0.7, 1e4], [0.1], [-6, 2], np.log([0.5, 4, 1e3]))),
    "zero_inflated_negbinomial": (zero_inflated_negbinomial, grid([0, 3], LOG_MEANS, [0.5, 1e8], [-9, 0, 4])),
}


def density_of(name):
    return lambda y, point: get_family(*name.split()).log_density(y, *point)


@pytest.mark.parametrize("name", CASES)
def test_values_in_float32(name):
    exact, cases = CASES[name]
    cases = np.float32(cases)
    with mp.workdps(50):
        expected = [float(exact(*map(mp.mpf, case.tolist()))) for case in cases]
    found = jax.jit(get_family(*name.split()).log_density)(*cases.T)
    # At a count of a million, the last bit of eta alone moves the log-density by 1e-3.
    np.testing.assert_allclose(found, expected, rtol=2e-5, atol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_first_and_second_derivatives_in_float32(name):
    exact, cases = CASES[name]
    cases = np.float32(cases[::7] if name == "tweedie" else cases)
    size = cases.shape[1] - 1 - get_family(*name.split()).has_trials
    gradient = jax.grad(density_of(name), 1)
    both = jax.jit(jax.vmap(lambda y, point: (gradient(y, point), jax.jacfwd(gradient, 1)(y, point))))
    for case, slopes, curvatures in zip(
        cases, *map(np.asarray, both(cases[:, 0], cases[:, 1:])), strict=True
    ):
        y, *point = map(mp.mpf, case.tolist())
        # Inference moves kappa on the log scale, so that is the scale on which errors count.
        units = np.ones(size)
        units[1:2] = case[2:3] if name.endswith("negbinomial") else 1

        def derivative(*axes, y=y, point=point, units=units):
            orders = np.bincount(axes, minlength=len(point)).tolist()
            with mp.workdps(30):
                return float(mp.diff(lambda *at: exact(y, *at), point, orders)) * units[list(axes)].prod()

        first = np.array([derivative(i) for i in range(size)])
        second = np.array([[derivative(i, j) for j in range(size)] for i in range(size)])
        # Errors are set against the row's own information, which is what they would be added to.
        scale = np.abs(second).max()
        np.testing.assert_allclose(
            slopes[:size] * units, first, rtol=1e-4, atol=1e-4 + 1e-3 * scale**0.5, err_msg=str(case)
        )
        np.testing.assert_allclose(
            curvatures[:size, :size] * np.outer(units, units),
            second,
            atol=1e-4 + 1e-3 * scale,
            err_msg=str(case),
        )


def test_tweedie_in_float64(float64):
    exact, cases = CASES["tweedie"]
    expected = [float(exact(*map(mp.mpf, case))) for case in cases]
    found = jax.jit(get_family("tweedie").log_density)(*np.transpose(cases))
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=2e-5)


@pytest.mark.parametrize("power", [1.03, 1.2, 1.6, 1.99])
def test_tweedie_series_and_its_slopes_on_both_sides_of_the_switch(power):
    def exact(log_rate, shape):
        j, rate = np.arange(1.0, 900)[:, None], np.exp(log_rate)
        return logsumexp(
            stats.poisson.logpmf(j, rate) + stats.gamma.logpdf(1, shape * j, 0, 1 / (shape * rate)), 0
        )

    log_rate, shape, step = np.linspace(-8, 6, 113), (2 - power) / (power - 1), 1e-5
    found = jax.jit(jax.vmap(jax.value_and_grad(log_peak, (0, 1)), (0, None)))(log_rate, shape)
    by_log_rate = (exact(log_rate + step, shape) - exact(log_rate - step, shape)) / (2 * step)
    by_log_shape = (exact(log_rate, shape * (1 + step)) - exact(log_rate, shape * (1 - step))) / (2 * step)
    np.testing.assert_allclose(found[0], exact(log_rate, shape), rtol=1e-5, atol=4e-5)
    np.testing.assert_allclose(found[1][0], by_log_rate, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(found[1][1] * shape, by_log_shape, rtol=1e-4, atol=1e-4)


def test_values_that_textbook_forms_lose_in_float32():
    nearly_poisson = get_family("negbinomial").distribution(np.log(5), {"kappa": 1e8})
    assert nearly_poisson.log_prob(5) == pytest.approx(-1.7403, abs=1e-4)
    assert get_family("poisson").distribution(np.log(1e6), {}).log_prob(1001000) == pytest.approx(
        -8.327, abs=2e-3
    )


@pytest.mark.parametrize(("x64", "tolerance"), [(False, 3e-6), (True, 1e-11)])
def test_gamma_remainder_and_its_derivatives(x64, tolerance):
    x = np.float32(np.r_[np.geomspace(1e-12, 1e12, 49), 3.999, 4, 7.999, 8]).astype(float)
    with mp.workdps(50):
        expected = [
            [mp.loggamma(v) - v * mp.log(v) + v, mp.psi(0, v) - mp.log(v), mp.psi(1, v) - 1 / v]
            for v in map(mp.mpf, x)
        ]
    f = special.gamma_remainder
    with jax.enable_x64(x64):
        found = jax.jit(jax.vmap(lambda v: jnp.stack([f(v), jax.grad(f)(v), jax.grad(jax.grad(f))(v)])))(x)
    expected, found = np.array(expected, float), np.asarray(found)
    np.testing.assert_allclose(found[:, 0], expected[:, 0], rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(found[:, 1:], expected[:, 1:], rtol=5 * tolerance)
