"""Quadrature over noise on the link scale: its closed forms, and gradients that agree with its values."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import special, stats

from sivi_numpyro.families.numerics.elementwise import elementwise
from sivi_numpyro.families.numerics.link_noise import NoisyResponse
from sivi_numpyro.families.poisson_link import PoissonLinkGamma
from sivi_numpyro.families.table import get_family


@pytest.mark.parametrize(
    ("name", "y", "extra"),
    [
        ("poisson", [0, 3, 900], ()),
        ("negbinomial", [0, 3, 900], (0.7,)),
        ("truncated_negbinomial", [1, 3, 900], (0.7,)),
        ("binomial", [0, 3, 40], (40.0,)),
        ("bernoulli", [0, 1], ()),
        ("gamma", [0.01, 70], (1.0,)),
        ("tweedie", [0, 0.01, 70], (0.5, 1.3)),
    ],
)
def test_the_change_of_a_log_density_is_the_difference_of_two(name, y, extra, float64):
    family, (y, eta, step) = get_family(name), np.meshgrid(np.array(y, float), [-9.0, 0, 6], [-3.0, 0.1, 2])

    @jax.jit
    def both(*extra):
        difference = family.log_density(y, eta + step, *extra) - family.log_density(y, eta, *extra)
        return family.log_density_change(y, eta, step, *extra), difference

    np.testing.assert_allclose(*both(*extra), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("spread", [0.3, 1.5])
def test_zeros_have_the_right_value_and_slope_however_small_their_mean(spread):
    eta, z = np.array([-60.0, -25, -12, -4, 0, 2]), np.linspace(-12, 12, 4801)[:, None]
    rate = np.exp(0.7 * (eta + spread * z) - 0.5) / 0.7
    terms = stats.norm.logpdf(z) - rate + np.log(0.005)

    def log_prob(eta):
        sites = {"log_phi": 0.5, "power": 1.3}
        return NoisyResponse(get_family("tweedie"), eta, spread, sites, 1, nodes=5).log_prob(np.zeros(6))

    values, slopes = jax.jit(lambda eta: jax.jvp(log_prob, (eta,), (1 + 0 * eta,)))(eta)
    np.testing.assert_allclose(values, special.logsumexp(terms, axis=0), atol=0.005)
    np.testing.assert_allclose(slopes, -0.7 * (special.softmax(terms, axis=0) * rate).sum(0), atol=0.01)


@pytest.mark.parametrize(("spread", "error"), [(0.0, 1e-5), (0.5, 1e-5), (2.0, 0.001), (3.0, 0.013)])
def test_a_binary_row_has_the_logistic_normal_integral_far_into_both_tails(spread, error):
    eta, z = np.linspace(-40, 12, 105), np.linspace(-12, 12, 4801)[:, None]
    terms = stats.norm.logpdf(z) + special.log_expit(eta + spread * z) + np.log(0.005)

    def log_prob(eta, y):
        return NoisyResponse(get_family("bernoulli"), eta, spread, {}, 1).log_prob(y)

    values, slopes = jax.jvp(partial(log_prob, y=np.ones(105)), (eta,), (1 + 0 * eta,))
    np.testing.assert_allclose(values, special.logsumexp(terms, axis=0), atol=error)
    expected = (special.softmax(terms, axis=0) * special.expit(-eta - spread * z)).sum(0)
    np.testing.assert_allclose(slopes, expected, atol=2 * error)
    np.testing.assert_allclose(log_prob(-eta, np.zeros(105)), values, atol=1e-5)


@pytest.mark.parametrize("size", [7, 4100])
def test_an_elementwise_function_keeps_its_first_and_second_derivatives_in_chunks(size, float64):
    x, direction = np.random.default_rng(0).normal(size=(2, size))

    def function(arrays):
        return jax.numpy.sin(arrays[0] * arrays[1]) * arrays[2], arrays[0]

    def derivatives(evaluate):
        total = jax.value_and_grad(
            lambda x, a: (evaluate([x, a, np.arange(size)])[0] * direction).sum(), (0, 1)
        )
        in_x = jax.vjp(lambda x: total(x, 0.7)[1][0], x)[1](direction)
        return jax.tree.leaves((jax.jvp(total, (x, 0.7), (direction, 2.0)), in_x))

    found, expected = jax.jit(lambda: [derivatives(f) for f in (partial(elementwise, function), function)])()
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("distinct", [3, 25, 64])
def test_a_tweedie_series_that_is_summed_once_for_each_amount_gives_every_rows_density(distinct):
    rng, family = np.random.default_rng(distinct), get_family("tweedie")
    y, eta = np.resize(np.append(0, rng.gamma(1, 9, distinct - 1)), 64), rng.normal(size=64)

    def total(power, y):
        return family.distribution(eta, {"log_phi": 0.3, "power": power}).log_prob(y) @ np.arange(64)

    found = jax.jit(jax.value_and_grad(partial(total, y=y)))(1.4)
    np.testing.assert_allclose(found, jax.jit(jax.value_and_grad(total))(1.4, y), rtol=1e-4)


@pytest.mark.parametrize("log_groups", [-3.0, 0.0, 5.0])
def test_a_poisson_link_catch_has_its_integral_however_many_groups_are_met(log_groups):
    y, z = np.array([0, 1e-3, 0.2, 3, 400]), np.linspace(-12, 12, 9601)[:, None]
    met = -np.expm1(-np.exp(log_groups))
    mean = np.exp(0.4 + 1.1 * z + log_groups) / met
    terms = stats.norm.logpdf(z) + stats.gamma.logpdf(y[1:], 2, scale=mean / 2) + np.log(0.0025)
    exact = [-np.exp(log_groups), *(np.log(met) + special.logsumexp(terms, axis=0))]
    sites = {"log_groups": log_groups, "log_alpha": np.log(2)}
    noisy = NoisyResponse(PoissonLinkGamma(), np.full(5, 0.4), 1.1, sites, 1, nodes=7)
    np.testing.assert_allclose(jax.jit(lambda: noisy.log_prob(y))(), exact, atol=0.002)
