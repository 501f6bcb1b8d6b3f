"""Fits a model that factorises, inverts and solves, in the way named on the command line.

`test_safety.py` runs this in a process of its own, with XLA's usual threads, so that a deadlock ends.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import SVI

import sivi_numpyro as sn

X = np.linspace(-1, 1, 30)
Y = np.sin(3 * X) + 0.2 * np.random.default_rng(0).normal(size=(4, 30))


def model():
    """Two branches that can run at once, one of them with a batch of its own."""
    length, noise = (numpyro.sample(name, dist.LogNormal(-1.0, 0.5)) for name in ("length", "noise"))
    covariance = jnp.exp(-abs(X[:, None] - X) / length) + noise * jnp.eye(len(X))
    numpyro.sample("y", dist.MultivariateNormal(0.0, covariance * np.arange(1, 4)[:, None, None]), obs=Y[1:])
    numpyro.factor(
        "first", -(Y[0] @ jnp.linalg.solve(covariance, Y[0]) + jnp.linalg.slogdet(covariance)[1]) / 2
    )


if __name__ == "__main__":
    if sys.argv[1] == "fit":
        draws = sn.fit(0, model, num_draws=400, progress_bar=False).draws
    else:
        guide, key = sn.SemiImplicitGuide(model, hidden=(4,)), jax.random.key(0)
        result = SVI(model, guide, optax.adam(1e-3), sn.SurrogateELBO()).run(key, 100, progress_bar=False)
        draws = guide.sample_posterior(key, result.params, sample_shape=(400,))
    print(np.log(draws["length"]).mean())
