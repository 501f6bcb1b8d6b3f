from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special
from scipy.spatial.distance import cdist

from sivi_numpyro.spatial.bases.covariance import Covariance
from sivi_numpyro.spatial.bases.eigenbasis import Eigenbasis, left_out_share
from sivi_numpyro.spatial.bases.matern import correlations
from sivi_numpyro.spatial.sites import Sites
from sivi_numpyro.terms.fields.fine_choice import too_coarse


def scattered(count, seed=0):
    return Sites.of(np.random.default_rng(seed).random((count, 2)))


@pytest.mark.parametrize("smoothness", [0.5, 1.0, 1.5, 2.5])
def test_correlation_is_about_an_eighth_at_the_range(smoothness):
    assert correlations(np.zeros((1, 2)), np.array([[0, 3.0]]), 3.0 / 2, smoothness) == pytest.approx(
        0.137, abs=0.004
    )


def matern(points, range_, nu):
    x = cdist(points, points) * np.sqrt(8 * nu) / range_ + 1e-12
    return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


@settings(max_examples=8, deadline=None)
@given(
    smoothness=st.sampled_from([0.3, 0.5, 1.0, 1.5, 2.2, 2.5]),
    log_range=st.floats(np.log(0.02), np.log(3)),
    count=st.sampled_from([40, 60, 150]),
)
@example(0.5, np.log(50), 40)
@example(2.5, np.log(3), 150)
def test_the_coefficients_have_the_covariance_of_a_matern_field(smoothness, log_range, count):
    sites = scattered(count)
    basis = replace(Eigenbasis.build(sites, 40, smoothness), noisy_sites=0)
    functions = basis(sites.points)
    np.testing.assert_allclose(functions.T @ functions / count, np.eye(40), atol=1e-6)
    exact = functions.T @ matern(sites.points, np.exp(log_range), smoothness) @ functions / count**2
    sds, _, regression = Covariance.of(basis, 40, None).at(np.array(log_range), 40)
    whitening = (np.eye(40) - np.array(regression(np.eye(40)))) / np.array(sds)[:, None]
    ratios = np.linalg.eigvalsh(whitening.T @ exact @ whitening)
    # The Kullback-Leibler divergence of all forty coefficients together, in nats.
    assert (ratios - 1 - np.log(ratios)).sum() / 2 < (0.02 if smoothness > 1.5 else 0.003)


@pytest.mark.parametrize("smoothness", [0.5, 1.0, 2.5])
def test_a_small_basis_draws_a_level_out_to_the_edges(smoothness):
    sites = scattered(400)
    functions = Eigenbasis.build(sites, 15, smoothness)(sites.points)
    np.testing.assert_allclose(functions @ functions.mean(axis=0), 1, atol=0.01)


def test_full_rank_kriging_is_textbook_kriging():
    sites, new = scattered(40), scattered(10, seed=1).points
    basis = Eigenbasis.build(sites, 40, 0.5)
    kriging, to_weights = basis.kriging(0.15)
    delta = np.random.default_rng(2).normal(size=40)
    cross = np.exp(-2 * cdist(new, sites.points) / 0.15)
    weights = cross @ np.linalg.inv(np.exp(-2 * cdist(sites.points, sites.points) / 0.15))
    features = kriging.features(new)
    np.testing.assert_allclose(
        features @ (delta @ to_weights), weights @ basis(sites.points) @ delta, atol=1e-7
    )
    np.testing.assert_allclose(left_out_share(features), 1 - (weights * cross).sum(axis=1), atol=1e-7)


def test_the_left_out_share_is_the_error_of_a_truncated_basis_on_landmarks():
    sites, new = scattered(1200), np.array([[0, 0], [0.2, -0.1], [0.45, 0], [5, 5]])
    basis = Eigenbasis.build(sites, 15, 0.5)
    assert len(basis.landmarks) < len(sites)
    kriging, to_weights = basis.kriging(0.3)
    points = np.vstack([new, basis.landmarks])
    fields = np.random.default_rng(0).normal(size=(3000, len(points)))
    fields = fields @ np.linalg.cholesky(np.exp(-2 * cdist(points, points) / 0.3)).T
    features = kriging.features(new)
    errors = fields[:, 4:] @ basis.loadings @ to_weights @ features.T - fields[:, :4]
    np.testing.assert_allclose(errors.var(axis=0), left_out_share(features), rtol=0.1)


@pytest.mark.parametrize("smoothness", [0.5, 2.5])
@pytest.mark.parametrize("jitter", [0, 1e-13, 1e-7])
def test_repeated_and_nearly_repeated_sites_give_a_sound_basis(smoothness, jitter):
    rng = np.random.default_rng(0)
    sites = Sites.of(np.tile(rng.random((20, 2)), (3, 1)) + jitter * rng.normal(size=(60, 2)))
    basis = Eigenbasis.build(sites, 60, smoothness)
    functions = basis(sites.points)
    np.testing.assert_allclose(functions.T @ functions / len(sites), np.eye(basis.rank), atol=1e-4)
    assert basis.rank >= 20 and np.isfinite(Covariance.of(basis, basis.rank, None).scales).all()
    assert left_out_share(basis.kriging(0.3)[0].features(sites.points)).max() < 1e-3


def test_the_rank_check_fires_on_patterned_residuals_only():
    sites = scattered(400)
    noise = np.random.default_rng(1).normal(size=(50, 400))
    assert not any(too_coarse(residuals, sites, "", "") for residuals in noise)
    pattern = np.sin(25 * sites.points[sites.of_row, 0])
    assert too_coarse(0.7 * noise[0] + pattern, sites, "Too low", "")[0].startswith("Too low for the finest")
