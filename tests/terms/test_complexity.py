"""Penalised-complexity priors against their closed forms."""

import numpy as np
import pytest
from scipy import integrate

import sivi_numpyro as sn
from sivi_numpyro.terms.priors import prior_as_text, prior_from_text


def density(name, text):
    prior = prior_from_text(prior_as_text(name, text))
    return lambda x: np.exp(np.asarray(prior.log_prob(x), float))


@pytest.mark.parametrize("name", ["field_sd", "sd(s(x) | kind[a: b])", "positive: field_sd(year)", "sdlog"])
def test_an_sd_exceeds_its_bound_with_the_stated_probability(name):
    rate, sd = -np.log(0.05) / 2, np.linspace(0, 2, 401)
    found = density(name, "PC(2, 0.05)")(sd)
    np.testing.assert_allclose(found, rate * np.exp(-rate * sd), rtol=1e-5)
    assert 1 - integrate.simpson(found, x=sd) == pytest.approx(0.05, abs=1e-5)


@pytest.mark.parametrize("name", ["range", "fine_range", "presence: range(year)"])
def test_a_range_falls_short_of_its_bound_with_the_stated_probability(name):
    rate, reach = -np.log(0.1) * 30, np.linspace(1, 30, 401)
    found = density(name, " PC (u=30, alpha=0.1)")(reach)
    np.testing.assert_allclose(found, rate / reach**2 * np.exp(-rate / reach), rtol=1e-4)
    assert integrate.simpson(found, x=reach) == pytest.approx(0.1, abs=1e-5)


def test_the_short_name_is_saved_as_the_explicit_one():
    short, explicit = (
        sn.SpatialGLMM("n ~ 1", coords=("x", "y"), priors={"range": one, "field_sd": other})
        for one, other in [("PC(9, 0.5)", "PC(1, 0.05)"), ("PCRange(9, 0.5)", "PCSd(1, 0.05)")]
    )
    assert short.priors == explicit.priors


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("spatial_share(id)", "PC(0.5, 0.5)", r"spatial_share\(id\) is neither"),
        ("residual_sd: gear", "PC(1, 0.05)", "is neither"),
        ("range", "PC(10, 5)", "0 < alpha < 1"),
        ("field_sd", "PCSd(0, 0.5)", "u > 0"),
        ("field_sd", "PC(1)", r"PC\(u, alpha\)"),
    ],
)
def test_a_prior_that_has_no_meaning_is_refused(name, text, message):
    with pytest.raises(ValueError, match=message):
        prior_as_text(name, text)
