import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.contrib
import numpyro.distributions as dist
import optax
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import SVI
from scipy import special, stats

import sivi_numpyro as sn
from sivi_numpyro.target.density import Target

Y = np.array([[0.3, -1.0, 2.0], [1.2, 0.4, 2.5]])


def mixture(y, subsample=None):
    """The discrete latent sets the mean of the data, and the prior of a continuous latent."""
    mean = numpyro.sample("mean", dist.Normal())
    numpyro.deterministic("doubled", 2 * mean)
    with numpyro.plate("sites", 3, subsample):
        z = numpyro.sample("z", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        sd = numpyro.sample("sd", dist.Exponential(1.0 + z)) if subsample is None else 1.0
        with numpyro.plate("visits", 2):
            numpyro.sample("y", dist.Normal(mean * z, sd), obs=numpyro.subsample(y, event_dim=0))
    numpyro.deterministic("occupied", z.sum())


def test_the_density_and_the_log_likelihood_sum_over_the_discrete_latent():
    pytest.importorskip("funsor")
    theta, z = np.array([0.7, 0.1, -0.2, 0.4], "float32"), np.array([[0], [1]])
    sd = np.exp(theta[1:])
    prior = stats.bernoulli.logpmf(z, 0.3) + stats.expon.logpdf(sd, scale=1 / (1 + z))
    joint = special.logsumexp(prior + stats.norm.logpdf(Y[:, None], theta[0] * z, sd).sum(0), 0)
    target = Target.build(mixture, (Y,), {})
    expected = stats.norm.logpdf(theta[0]) + joint.sum() + theta[1:].sum()
    assert jax.jit(target.log_density)(theta) == pytest.approx(expected, abs=1e-4)
    draws = target.constrain_draws(theta[None])
    assert sorted(draws) == ["doubled", "mean", "sd"]
    posterior = sn.Posterior(draws=draws, method="", model=mixture, args=(Y,))
    pointwise = posterior.to_arviz(log_likelihood=True)["log_likelihood"]["y"]
    assert pointwise.dims == ("chain", "draw", "sites")
    np.testing.assert_allclose(pointwise[0, 0], joint - special.logsumexp(prior, 0), atol=1e-4)


def test_a_hidden_markov_chain_matches_the_forward_algorithm():
    pytest.importorskip("funsor")
    moves, y = np.array([[0.9, 0.1], [0.3, 0.7]]), Y.ravel()

    def model(y):
        mean = numpyro.sample("mean", dist.Normal())

        def step(state, value):
            state = numpyro.sample(
                "state", dist.Categorical(jnp.asarray(moves)[state]), infer={"enumerate": "parallel"}
            )
            numpyro.sample("y", dist.Normal(mean * state), obs=value)
            return state, None

        scan(step, 0, y)

    forward = np.array([1.0, 0.0])
    for value in y:
        forward = forward @ moves * stats.norm.pdf(value, [0, 0.7])
    density = jax.jit(Target.build(model, (y,), {}).log_density)(np.array([0.7], "float32"))
    assert density == pytest.approx(np.log(forward.sum()) + stats.norm.logpdf(0.7), abs=1e-4)
    posterior = sn.Posterior(draws={"mean": np.array([0.7], "float32")}, method="", model=model)
    assert posterior.log_likelihood(y)["y"] == pytest.approx(np.log(forward.sum()), abs=1e-4)


def test_a_subsample_is_refused_since_scaling_it_would_bias_the_sum():
    svi = SVI(mixture, sn.SemiImplicitGuide(mixture), optax.adam(1e-3), sn.SurrogateELBO())
    with pytest.raises(ValueError, match="'z' cannot be summed out"):
        svi.init(jax.random.key(0), Y, subsample=2)


def test_the_extra_is_named_where_funsor_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro.contrib.funsor", None)
    monkeypatch.delattr(numpyro.contrib, "funsor", raising=False)
    with pytest.raises(ImportError, match=r"'z' needs funsor.*\[discrete\]"):
        sn.fit(0, mixture, Y)
