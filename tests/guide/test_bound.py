"""The K-sample bound against NumPy, against a known evidence, and as K grows."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer import SVI, Trace_ELBO
from scipy import stats
from scipy.special import logsumexp

from sivi_numpyro import SemiImplicitGuide, SurrogateELBO
from sivi_numpyro.guide.algorithm import PLAIN_SHARE, lower_bound
from sivi_numpyro.guide.family import flatten
from sivi_numpyro.guide.params import ParamNames

KEY = jax.random.key(0)
Y = np.array([0.5, -1.0])
LOG_EVIDENCE = stats.norm.logpdf(Y, 0, np.sqrt(2)).sum()


def model():
    theta = numpyro.sample("theta", dist.Normal().expand([2]))
    numpyro.sample("y", dist.Normal(theta), obs=Y)


def initial_params(guide):
    svi = SVI(model, guide, optax.adam(1e-3), SurrogateELBO())
    return svi.get_params(svi.init(KEY))


def parts(guide, params):
    weights, whitening, layout = ParamNames("auto").unpack(params)
    return guide.options.family(layout).unflatten(weights, whitening)


def mean_bound(loss, guide, params, repeats=4000):
    losses = jax.jit(jax.vmap(lambda key: loss.loss(key, params, model, guide)))(
        jax.random.split(KEY, repeats)
    )
    return -float(losses.mean()), float(losses.std()) / repeats**0.5


@pytest.mark.parametrize("group_size", [1, 3])
def test_the_loss_is_algorithm_1_computed_in_numpy(float64, monkeypatch, group_size):
    guide = SemiImplicitGuide.paper(model, num_mixing=7, scale=0.4, noise_dim=3)
    params, rng = initial_params(guide), np.random.default_rng(0)
    own, conditionals, shared = rng.normal(size=(6, 3)), rng.normal(size=(6, 2)), rng.normal(size=(7, 3))
    normals = np.concatenate([own, conditionals, shared], axis=None)
    monkeypatch.setattr(jax.random, "normal", lambda *_: normals)

    def mlp(x):
        for name in ("hidden_0", "hidden_1", "hidden_2", "output"):
            layer = jax.device_get(parts(guide, params)["network"][name])
            x = x @ layer["kernel"] + layer["bias"]
            x = x if name == "output" else np.maximum(x, 0)
        return x

    log_weights = []
    for psi, conditional in zip(mlp(own), conditionals, strict=True):
        theta = psi + 0.4 * conditional
        components = stats.norm.logpdf(theta, np.vstack([psi, mlp(shared)]), 0.4).sum(1)
        log_p = stats.norm.logpdf(theta).sum() + stats.norm.logpdf(Y, theta).sum()
        log_weights.append(log_p - logsumexp(components) + np.log(8))
    expected = np.mean(logsumexp(np.reshape(log_weights, (-1, group_size)), axis=1) - np.log(group_size))
    loss = SurrogateELBO(6, group_size=group_size).loss(KEY, params, model, guide)
    assert -loss == pytest.approx(expected, rel=1e-10)


@pytest.fixture(scope="module")
def mixing_params():
    """A whitened guide with every weight disturbed, whose conditional is much narrower than its marginal."""
    guide, rng = SemiImplicitGuide(model), np.random.default_rng(1)
    params = initial_params(guide)
    weights = jax.device_get(parts(guide, params))
    weights = jax.tree.map(lambda x: x + rng.normal(0, 0.02, x.shape).astype(x.dtype), weights)
    weights["skew"] += 0.2
    weights["tail"] += 0.3
    weights["triangle"] += 0.3
    weights["network"]["skip"]["kernel"] = 0.9 * np.eye(3, 4, dtype="float32") * (np.arange(4) < 2)
    weights["network"]["output"]["bias"] = np.array([0, 0, -0.9, -0.9], "float32")
    return params | {"auto_weights": flatten(weights)}


def test_the_bound_rises_with_k_and_with_groups_but_stays_below_the_evidence(mixing_params):
    settings = [(0, 1), (3, 1), (100, 1), (100, 16)]
    bounds, errors = np.transpose(
        [
            mean_bound(SurrogateELBO(group_size=group), SemiImplicitGuide(model, num_mixing=k), mixing_params)
            for k, group in settings
        ]
    )
    assert np.all(np.diff(bounds) > 5 * errors[:-1])
    assert LOG_EVIDENCE - 0.1 < bounds[-1] < LOG_EVIDENCE


@pytest.mark.parametrize("particles", [1, 4])
def test_stock_trace_elbo_gives_the_k_sample_bound(mixing_params, particles):
    guide = SemiImplicitGuide(model, num_mixing=50)
    ours, _ = mean_bound(SurrogateELBO(group_size=1), guide, mixing_params)
    stock, error = mean_bound(Trace_ELBO(particles), guide, mixing_params)
    assert stock == pytest.approx(ours, abs=4 * error)


def test_the_gradient_estimator_matches_finite_differences_of_the_bound(mixing_params):
    guide, weights = SemiImplicitGuide(model, num_mixing=50), mixing_params["auto_weights"]

    def mean_loss(group_size, weights):
        loss, params = SurrogateELBO(group_size=group_size), mixing_params | {"auto_weights": weights}
        return jax.vmap(lambda key: loss.loss(key, params, model, guide))(jax.random.split(KEY, 3000)).mean()

    differences, slopes, direction = [], [], None
    for group_size in (4, 1):
        evaluate = jax.jit(jax.value_and_grad(partial(mean_loss, group_size)))
        gradient = np.asarray(evaluate(weights)[1])
        direction = gradient / np.linalg.norm(gradient) if direction is None else direction
        slopes.append(gradient @ direction)
        differences.append(
            float(evaluate(weights + 0.01 * direction)[0] - evaluate(weights - 0.01 * direction)[0]) / 0.02
        )
    grouped, plain = differences
    assert slopes == pytest.approx([(1 - PLAIN_SHARE) * grouped + PLAIN_SHARE * plain, plain], rel=0.05)


def test_a_schedule_raises_k_as_training_goes_on(mixing_params):
    guide = SemiImplicitGuide(model, num_mixing={0: 0, 300: 100})
    svi = SVI(model, guide, optax.sgd(0.0), SurrogateELBO(group_size=1))
    losses = svi.run(KEY, 600, init_params=mixing_params, progress_bar=False).losses
    for steps, k in ((losses[:300], 0), (losses[300:], 100)):
        expected, _ = mean_bound(svi.loss, SemiImplicitGuide(model, num_mixing=k), mixing_params)
        assert -steps.mean() == pytest.approx(expected, abs=0.1)
    assert losses[:10].mean() > losses[300:310].mean() + 0.5


@given(st.lists(st.floats(-50, 50), min_size=8, max_size=8))
def test_larger_groups_never_lower_the_bound(log_weights):
    zeros, log_p = jnp.zeros((8, 1)), jnp.array(log_weights)
    bounds = [lower_bound(zeros, log_p, zeros, jnp.zeros(8), group, True) for group in (1, 2, 4, 8)]
    assert np.all(np.diff(bounds) > -1e-4)
    assert bounds[-1] == pytest.approx(logsumexp(log_weights) - np.log(8), abs=1e-4)


def test_one_overflowing_draw_does_not_poison_the_gradient():
    log_p, slopes = jnp.array([0.0, jnp.nan]), jnp.array([[2.0], [jnp.nan]])
    gradient = jax.grad(lower_bound)(jnp.zeros((2, 1)), log_p, slopes, jnp.zeros(2), 2, True)
    np.testing.assert_allclose(gradient, [[2.0 * (1 - PLAIN_SHARE / 2)], [0.0]])


@pytest.mark.parametrize(
    "options",
    [
        {"hidden": (0,)},
        {"hidden": 40},
        {"activation": "swoosh"},
        {"noise_dim": 0},
        {"num_mixing": -1},
        {"num_mixing": {0: 50, 100: 10}},
        {"num_mixing": {100: 10}},
        {"scale": 0},
        {"scale": "learnt"},
        {"scale": {"other": 0.1}},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        initial_params(SemiImplicitGuide(model, **options))


def test_fixed_scales_belong_to_their_sites():
    def two_sites():
        numpyro.sample("b", dist.Normal())
        numpyro.sample("a", dist.Normal())

    guide = SemiImplicitGuide.paper(two_sites, scale={"a": 30.0, "b": 10.0})
    svi = SVI(two_sites, guide, optax.adam(1e-3), SurrogateELBO())
    draws = guide.sample_posterior(KEY, svi.get_params(svi.init(KEY)), sample_shape=(4000,))
    assert [draws["a"].std(), draws["b"].std()] == pytest.approx([30, 10], rel=0.05)
