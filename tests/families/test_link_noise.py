"""Quadrature over noise on the link scale: its closed forms, and gradients that agree with its values."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from sivi_numpyro.families.link_noise import NoisyResponse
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
