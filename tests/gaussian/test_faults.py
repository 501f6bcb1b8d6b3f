"""A start names flat directions, and reports modes only where there is a valley between them."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from sivi_numpyro.gaussian.warm_start import warm_start
from sivi_numpyro.target.density import Target

Y = np.random.default_rng(0).normal(size=20)


def flat(name, support=dist.constraints.real, shape=()):
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def complaints(model):
    try:
        return " ".join(warm_start(Target.build(model, (), {})).problems)
    except ValueError as error:
        return str(error)


def unused_element():
    numpyro.sample("y", dist.Normal(flat("level", shape=(2,))[0]), obs=Y)


def only_the_sum_is_seen():
    numpyro.sample("y", dist.Normal(flat("a") + flat("b"), numpyro.sample("sd", dist.LogNormal())), obs=Y)


def separated():
    numpyro.sample("y", dist.Bernoulli(logits=flat("slope") * Y), obs=Y > 0)


def separated_off_centre():
    numpyro.sample("sd", dist.LogNormal())
    numpyro.sample("y", dist.Bernoulli(logits=flat("a") + flat("b") * Y), obs=Y > 0.3)


def unused_scale():
    flat("scale", dist.constraints.positive)
    numpyro.sample("y", dist.Normal(numpyro.sample("level", dist.Normal())), obs=Y)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (unused_element, "'level[1]':"),
        (only_the_sum_is_seen, "'a', 'b'"),
        (separated, "'slope'"),
        (separated_off_centre, "'a', 'b'"),
        (unused_scale, "'scale':"),
    ],
)
def test_a_flat_direction_is_named(model, named):
    message = complaints(model)
    assert "is flat" in message and named in message and "'sd'" not in message


def vague():
    numpyro.sample("wide", dist.Cauchy(1e9, 1e9))
    numpyro.sample("y", dist.Normal(numpyro.sample("parts", dist.Normal(0, 1000).expand([2])).sum()), obs=Y)


def long_funnel():
    rng = np.random.default_rng(0)
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    theta = numpyro.sample("theta", dist.Normal(mu * jnp.ones(200), tau))
    numpyro.sample("y", dist.Normal(theta), obs=rng.normal(rng.normal(0, 0.5, 200), 1))


@pytest.mark.parametrize("model", [vague, long_funnel])
def test_a_proper_posterior_with_one_mode_raises_no_alarm(model):
    assert complaints(model) == ""
