import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import stats

import sivi_numpyro as sn

COUNTS = np.array([3, 1, 4, 1, 5])


def poisson_model(y):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.deterministic("wait", 1 / rate)
    numpyro.sample("y", dist.Poisson(rate), obs=y)


@pytest.mark.parametrize(("chain_method", "jit_model_args"), [("sequential", True), ("vectorized", False)])
def test_stock_mcmc_recovers_a_conjugate_posterior(chain_method, jit_model_args):
    mcmc = MCMC(
        sn.RandomWalkMetropolis(poisson_model),
        num_warmup=2000,
        num_samples=20_000,
        thinning=10,
        num_chains=2,
        chain_method=chain_method,
        jit_model_args=jit_model_args,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), COUNTS)
    draws = mcmc.get_samples()
    assert draws["rate"].shape == (4000,)
    assert stats.kstest(draws["rate"], stats.gamma(2 + 14, scale=1 / (1 + 5)).cdf).statistic < 0.03
    np.testing.assert_allclose(draws["wait"], 1 / draws["rate"], rtol=1e-5)
    np.testing.assert_allclose(mcmc.last_state.mean_accept_prob, 0.44, atol=0.08)


def test_proposal_learns_correlated_raw_units_and_then_stays_fixed():
    sds, correlation = np.array([1e3, 1e-3]), 0.99
    root = sds[:, None] * np.linalg.cholesky([[1, correlation], [correlation, 1]])
    truth = dist.MultivariateNormal(jnp.zeros(2), scale_tril=root)
    kernel = sn.RandomWalkMetropolis(potential_fn=lambda z: -truth.log_prob(z))
    mcmc = MCMC(kernel, num_warmup=5000, num_samples=20_000, progress_bar=False)
    fields = ("adapt_state.factor", "adapt_state.step_size")
    mcmc.run(jax.random.key(1), init_params=jnp.ones(2), extra_fields=fields)
    draws = np.asarray(mcmc.get_samples())
    np.testing.assert_allclose(draws.std(axis=0), sds, rtol=0.07)
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(correlation, abs=0.003)
    for values in mcmc.get_extra_fields().values():
        assert (values == values[0]).all()
    moved = np.mean(draws[1:, 0] != draws[:-1, 0])
    assert mcmc.last_state.mean_accept_prob == pytest.approx(moved, abs=0.015)


def test_steps_to_undefined_densities_are_rejected():
    kernel = sn.RandomWalkMetropolis(potential_fn=lambda z: z - jnp.log(z))
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=30_000, progress_bar=False)
    mcmc.run(jax.random.key(2), init_params=1)
    assert stats.kstest(mcmc.get_samples(), stats.gamma(2).cdf).statistic < 0.03


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="exactly one"):
        sn.RandomWalkMetropolis()
    with pytest.raises(ValueError, match="target_accept_prob"):
        sn.RandomWalkMetropolis(poisson_model, target_accept_prob=23)
    with pytest.raises(ValueError, match="init_params"):
        sn.RandomWalkMetropolis(potential_fn=jnp.square).init(jax.random.key(0), 10, None, (), {})
