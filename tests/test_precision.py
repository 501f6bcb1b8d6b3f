"""One process may use both precisions, in either order."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import sivi_numpyro as sn
from sivi_numpyro.families.table import get_family


def in_both_precisions(compute):
    results = []
    for x64 in (True, False):
        with jax.enable_x64(x64):
            results.append(compute())
    return results


def test_the_tweedie_density():
    log_density = jax.jit(get_family("tweedie").log_density)
    double, single = in_both_precisions(lambda: log_density(jnp.arange(3.0), 0.5, 0.1, 1.5))
    assert (double.dtype, single.dtype) == (np.float64, np.float32)
    np.testing.assert_allclose(single, double, rtol=1e-5)


@pytest.mark.parametrize("groups", [5, 150])
def test_a_fit_with_a_dense_or_a_sparse_start(groups):
    def model(y):
        sd = numpyro.sample("sd", dist.LogNormal(0, 0.3))
        with numpyro.plate("groups", len(y)):
            numpyro.sample("y", dist.Normal(sd * numpyro.sample("z", dist.Normal()), 1), obs=y)

    y = np.random.default_rng(0).normal(0, 1.5, groups)
    double, single = in_both_precisions(lambda: sn.fit(0, model, y, progress_bar=False).draws["sd"])
    assert (double.dtype, single.dtype) == (np.float64, np.float32)
    assert abs(single.mean() - double.mean()) < 0.2 * double.std()
