"""The Gaussian that moves with the globals, on models whose posterior is Gaussian given one scale."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from sivi_numpyro.gaussian.probed.conditional_start import conditional_start
from sivi_numpyro.target.density import Target

SIZE = 200
RANDOM = np.random.default_rng(0)
NOISE = RANDOM.uniform(0.3, 1.5, SIZE)
Y = RANDOM.normal(0, np.hypot(0.8, NOISE))


def start_of(model):
    target = Target.build(model, (), {})
    conditional, settled = conditional_start(target, tolerance=0.2)
    assert settled
    return target, conditional


@pytest.fixture(scope="module")
def groups():
    def model():
        effect = numpyro.sample(
            "effect", dist.Normal(0, numpyro.sample("sd", dist.LogNormal())).expand([SIZE])
        )
        numpyro.sample("y", dist.Normal(effect, NOISE), obs=Y)

    return start_of(model)


def test_the_scale_has_its_marginal_posterior(groups):
    logs = np.linspace(-2, 1, 600)
    likelihood = stats.norm.logpdf(Y, 0, np.hypot(np.exp(logs)[:, None], NOISE)).sum(1)
    weights = special.softmax(likelihood - logs**2 / 2)
    sd = np.sqrt(weights @ (logs - (mean := weights @ logs)) ** 2)
    assert abs(groups[1].loc[0] - mean) < 0.3 * sd and 0.8 < groups[1].root[0, 0] / sd < 1.2


@pytest.mark.parametrize("t", [-2.0, 0.0, 0.5, 2.0])
def test_the_block_has_its_conditional_mean_and_sds_as_the_scale_moves(groups, t):
    target, conditional = groups
    u = np.column_stack([np.full(SIZE + 1, t), np.eye(SIZE + 1, SIZE, -1)]).astype(np.float32)
    latents = [target.layout.split(theta) for theta in conditional.transform(u)]
    effects = np.array([one["effect"] for one in latents])
    kept = 1 / (1 + NOISE**2 / np.exp(2 * latents[0]["sd"]))
    sds = NOISE * np.sqrt(kept)
    assert np.max(abs(effects[0] - kept * Y) / sds) < 0.1
    np.testing.assert_allclose(np.linalg.norm(effects[1:] - effects[0], axis=0), sds, rtol=0.04)


def test_whitening_inverts_the_map_and_the_log_determinant_is_its_jacobians(groups):
    conditional, u = groups[1], RANDOM.normal(size=(1, SIZE + 1)).astype(np.float32)
    np.testing.assert_allclose(conditional.whiten(conditional.transform(u)), u, atol=1e-3)
    moves = 0.02 * np.eye(SIZE + 1, dtype=np.float32)
    jacobian = (conditional.transform(u + moves) - conditional.transform(u - moves)) / 0.04
    assert conditional.log_det + conditional.growth(u)[0] == pytest.approx(
        np.linalg.slogdet(jacobian)[1], abs=0.02
    )


def test_a_walk_with_covariates_gets_its_exact_mean_and_covariance():
    X = RANDOM.normal(size=(SIZE, 6))

    def model():
        beta = numpyro.sample("beta", dist.Normal().expand([6]))
        level = numpyro.sample("level", dist.GaussianRandomWalk(0.3, SIZE))
        numpyro.sample("y", dist.Normal(jnp.dot(X, beta) + level, NOISE), obs=Y)

    conditional = start_of(model)[1]
    design, steps = np.hstack([X, np.eye(SIZE)]) / NOISE[:, None], np.eye(SIZE + 6)
    steps[6:, 6:] = (np.eye(SIZE) - np.eye(SIZE, k=-1)) / 0.3
    covariance = np.linalg.inv(design.T @ design + steps.T @ steps)
    points = conditional.transform(np.eye(SIZE + 7, SIZE + 6, -1, np.float32))
    np.testing.assert_allclose(points[0], covariance @ design.T @ (Y / NOISE), atol=0.005)
    np.testing.assert_allclose((points[1:] - points[0]).T @ (points[1:] - points[0]), covariance, atol=1e-3)
