"""The coordinates of the coefficients: they keep the prior, and make the posterior nearly standard normal."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import linalg, stats
from sivi_numpyro.terms.centring import draw_centred

import sivi_numpyro as sn
from sivi_numpyro.terms.base import Prior
from sivi_numpyro.terms.chain import Chain, Mimic

GROUP = np.array([0, 0, 0, 0, 2, 2, 2])


def beside_a_mimic(correlation, precision, variance):
    """Two AR(1) chains of sd 0.7: a model of them, their covariance, and the map from latents to states."""
    begins = np.diff(GROUP, prepend=-1) > 0
    chain = Chain(correlation * ~begins, np.where(begins, 1, 1 - correlation**2), 4)
    covariance = 0.49 * linalg.block_diag(*(linalg.toeplitz(correlation ** np.arange(n)) for n in (4, 3)))

    def model():
        mimic = Mimic(GROUP, np.full(3, variance))
        return draw_centred("x", Prior(0.7, chain=chain), np.full(7, precision), np.linspace(-1, 1, 7), mimic)

    return model, covariance, lambda latent: handlers.substitute(model, {"x_latent": latent})()


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(-0.9, 0.9), st.floats(0.01, 50), st.floats(0, 10))
def test_a_chain_beside_a_mimic_keeps_its_prior(correlation, precision, variance):
    model, covariance, states = beside_a_mimic(correlation, precision, variance)
    latent = np.random.default_rng(0).normal(size=7).astype(np.float32)
    stretch = np.linalg.slogdet(jax.jacobian(states)(latent))[1]
    expected = stats.multivariate_normal(cov=covariance).logpdf(states(latent)) + stretch
    assert log_density(model, (), {}, {"x_latent": latent})[0] == pytest.approx(expected, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_its_latents_have_about_unit_variance_although_the_data_fix_only_a_sum(correlation):
    _, covariance, states = beside_a_mimic(correlation, 40.0, 4.0)
    noise = np.eye(7) / 40 + 4 * (GROUP[:, None] == GROUP)
    stretch = np.asarray(jax.jacobian(states)(np.zeros(7, np.float32)))
    precision = stretch.T @ (np.linalg.inv(covariance) + np.linalg.inv(noise)) @ stretch
    np.testing.assert_allclose(np.linalg.eigvalsh(precision), 1, atol=0.25)


def scattered(rows):
    rng = np.random.default_rng(0)
    return rng, pd.DataFrame(rng.random((rows, 3)), columns=["x", "y", "u"])


def centre(formula, family, table, **options):
    """The linear predictor where every coefficient's latent is zero, and a field's sd is about 1."""
    model, designs, _ = sn.SpatialGLMM(formula, family, coords=("x", "y"), **options).numpyro_model(table)

    def zero(site):
        return np.zeros(site["fn"].shape()) if site["type"] == "sample" else None

    coefficients = jax.jit(handlers.substitute(model.main.sample, substitute_fn=zero))()
    parts = [one @ c for one, c in zip(designs, coefficients, strict=True) if isinstance(one, np.ndarray)]
    return np.asarray(model.main.training.offset + sum(parts))


def test_many_small_counts_are_centred_at_their_level():
    rng, table = scattered(20_000)
    eta = centre("n ~ 1", "poisson", table.assign(n=rng.poisson(2, 20_000)), rank=10, range=0.5)
    assert eta.mean() == pytest.approx(np.log(2), abs=0.02)


def test_a_field_is_centred_far_below_its_mean_where_nothing_is_found():
    rng, table = scattered(3000)
    table["n"] = rng.poisson(np.exp(3 - 12 * table.x))
    eta = centre("n ~ 1", "poisson", table, rank=20, range=1.0)
    assert np.abs(eta - (3 - 12 * table.x))[table.x < 0.4].mean() < 0.5 and eta[table.x > 0.7].mean() < -3.5


def test_a_varying_field_of_nearly_full_rank_is_not_centred_on_noise():
    rng, table = scattered(120)
    table["z"] = rng.normal(size=120)
    eta = centre("z ~ u + field(by=u) - field()", "gaussian", table, range=0.5)
    assert eta.std() < 1


def test_a_time_with_fewer_sites_than_the_basis_has_functions_gets_no_lattice(monkeypatch):
    monkeypatch.setattr("sivi_numpyro.terms.fine_choice.neighbour_correlation", lambda *_: 0.9)
    rng, table = scattered(300)
    table = table.assign(year=np.arange(300) % 4, z=rng.normal(size=300))
    spec = sn.SpatialGLMM("z ~ field(time=year) - field()", "gaussian", coords=("x", "y"))
    assert [type(term).__name__ for term in spec.numpyro_model(table)[0].terms[1:]] == ["Field"]
