"""The same user code, run with NumPyro's AutoNormal and with SemiImplicitGuide."""

import pickle
import subprocess
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.contrib.module import flax_module
from numpyro.infer import SVI, Predictive, Trace_ELBO, init_to_value, log_likelihood
from numpyro.infer.autoguide import AutoGuideList, AutoNormal
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

from sivi_numpyro import SemiImplicitGuide, SurrogateELBO

KEY = jax.random.key(0)
X = np.linspace(-1, 1, 40, dtype="float32")
Y = (2 * X + np.random.default_rng(0).normal(0, 1, 40)).astype("float32")
COUNTS = np.array([3, 5, 4, 6, 2, 4, 5, 3])
# The exact posteriors of the two conjugate parts of `regression`.
SLOPE = stats.norm(X @ Y / (X @ X + 0.01), (X @ X + 0.01) ** -0.5)
RATE = stats.gamma(2 + COUNTS.sum(), scale=1 / (1 + len(COUNTS)))


def regression(x, y=None, batch=None):
    slope = numpyro.sample("slope", dist.Normal(0, 10))
    rate = numpyro.sample("rate", dist.Gamma(2, 1))
    numpyro.factor("counts", COUNTS.sum() * jnp.log(rate) - len(COUNTS) * rate)
    with numpyro.plate("rows", len(x), subsample_size=batch):
        mean = numpyro.deterministic("mean", slope * numpyro.subsample(x, event_dim=0))
        numpyro.sample("y", dist.Normal(mean), obs=None if y is None else numpyro.subsample(y, event_dim=0))


def train(model, guide, *args, loss=None, steps=1500, **kwargs):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))
    svi = SVI(model, guide, optimiser, loss or Trace_ELBO(4))
    return svi.run(KEY, steps, *args, progress_bar=False, **kwargs).params


def assert_follows(draws, exact, tolerance=0.25):
    assert abs(np.mean(draws) - exact.mean()) < tolerance * exact.std()
    assert np.std(draws) == pytest.approx(exact.std(), rel=tolerance)


@pytest.fixture(scope="module", params=[AutoNormal, SemiImplicitGuide])
def Guide(request):
    return request.param


@pytest.fixture(scope="module")
def trained(Guide):
    guide = Guide(regression, prefix="mine")
    return guide, train(regression, guide, X, Y)


def test_sample_posterior_median_and_quantiles(trained):
    guide, params = trained
    draws = guide.sample_posterior(KEY, params, sample_shape=(40, 50))
    assert draws["mean"].shape == (40, 50, 40)
    assert_follows(draws["slope"], SLOPE)
    assert_follows(draws["rate"], RATE)
    assert guide.median(params)["rate"] == pytest.approx(RATE.median(), abs=0.1)
    np.testing.assert_allclose(guide.quantiles(params, [0.1, 0.9])["slope"], SLOPE.ppf([0.1, 0.9]), atol=0.06)
    assert all("mine" in name for name in params)


def test_predictive_and_log_likelihood_follow_new_data(trained):
    guide, params = trained
    new = np.array([0.5, 3.0], "float32")
    predicted = Predictive(regression, guide=guide, params=params, num_samples=1000)(KEY, new)
    assert predicted["y"].shape == (1000, 2)
    assert_follows(predicted["mean"][:, 1] / 3, SLOPE)
    draws = {"slope": predicted["mean"][:5, 1] / 3, "rate": np.ones(5)}
    expected = stats.norm.logpdf(Y, draws["slope"][:, None] * X)
    np.testing.assert_allclose(log_likelihood(regression, draws, X, Y)["y"], expected, rtol=1e-4)


def test_update_and_evaluate_under_jit_and_scan_leak_no_tracers(Guide):
    guide = Guide(regression)
    svi = SVI(regression, guide, numpyro.optim.Adam(0.01), Trace_ELBO())
    # AutoNormal keeps the tracers of a compiled `init`; the semi-implicit guide must not.
    state = svi.init(KEY, X, Y) if Guide is AutoNormal else None
    with jax.checking_leaks():
        state = state or jax.jit(svi.init)(KEY, X, Y)
        state, _ = jax.jit(svi.update)(state, X, Y)
        state, losses = jax.lax.scan(lambda s, _: svi.stable_update(s, X, Y), state, length=2000)
        loss = jax.jit(svi.evaluate)(state, X, Y)
    assert loss == pytest.approx(losses[-200:].mean(), abs=3)
    assert_follows(
        guide.sample_posterior(KEY, svi.get_params(state), sample_shape=(2000,))["slope"], SLOPE, 0.5
    )


@pytest.mark.parametrize("loss", [Trace_ELBO(4), SurrogateELBO()], ids=["trace", "surrogate"])
def test_subsampling_with_another_size_at_prediction(Guide, loss):
    def plates(x, y=None, batch=None):
        return numpyro.plate("rows", len(x), subsample_size=batch)

    guide = Guide(regression, create_plates=plates, init_loc_fn=init_to_value(values={"slope": 1.0}))
    params = train(regression, guide, X, Y, batch=20, loss=loss)
    predicted = Predictive(regression, guide=guide, params=params, num_samples=3)(KEY, X, batch=7)
    assert predicted["y"].shape == (3, 7)
    assert_follows(guide.sample_posterior(KEY, params, sample_shape=(2000,))["slope"], SLOPE, 0.35)


def test_guide_list_over_blocked_models(Guide):
    guide = AutoGuideList(regression)
    for name in ("slope", "rate"):
        hidden = {"slope", "rate", "mean"} - {name}
        guide.append(Guide(handlers.block(handlers.seed(regression, 1), hide=hidden)))
    params = train(regression, guide, X, Y, loss=SurrogateELBO(4))
    draws = guide.sample_posterior(KEY, params, sample_shape=(2000,))
    assert_follows(draws["slope"], SLOPE)
    assert_follows(draws["rate"], RATE)


def test_reparam_scale_and_mask(Guide):
    def model(y):
        mean = numpyro.sample("mean", dist.Normal(1, 2))
        with handlers.scale(scale=3.0), handlers.mask(mask=np.arange(4) < 3):
            numpyro.sample("y", dist.Normal(mean), obs=y)

    model = handlers.reparam(model, {"mean": LocScaleReparam(0)})
    guide = Guide(model)
    params = train(model, guide, np.array([1.0, 2.0, 3.0, 100.0]), loss=SurrogateELBO())
    exact = stats.norm((0.25 + 3 * 6) / 9.25, 9.25**-0.5)
    assert_follows(guide.sample_posterior(KEY, params, sample_shape=(2000,))["mean"], exact)


@pytest.mark.parametrize("loss", [Trace_ELBO(4), SurrogateELBO()], ids=["trace", "surrogate"])
def test_model_parameters_and_flax_modules_are_learnt(Guide, loss):
    def model(x, y):
        line = flax_module("line", nn.Dense(1, use_bias=False), input_shape=(1,))
        noise = numpyro.param("noise", 2.0, constraint=dist.constraints.positive)
        level = numpyro.sample("level", dist.Normal(0, 10))
        numpyro.sample("y", dist.Normal(level + line(x[:, None])[:, 0], noise), obs=y)

    params = train(model, Guide(model), X, Y, loss=loss)
    slope, level = np.polyfit(X, Y, 1)
    assert params["line$params"]["kernel"].item() == pytest.approx(slope, abs=0.1)
    assert params["noise"] == pytest.approx(np.std(Y - slope * X - level, ddof=1), rel=0.05)


def test_latents_inside_scan(Guide):
    def walk(y):
        def step(previous, observed):
            level = numpyro.sample("level", dist.LogNormal(0 * previous, 1))
            numpyro.sample("y", dist.Normal(jnp.log(level)), obs=observed)
            return level, None

        scan(step, 1.0, y)

    guide = Guide(walk)
    params = train(walk, guide, jnp.array([2.0, 0.0, -2.0]))
    np.testing.assert_allclose(np.log(guide.median(params)["level"]), [1, 0, -1], atol=0.15)


def test_float64(Guide, float64):
    guide = Guide(regression)
    params = train(regression, guide, X.astype(float), Y.astype(float), loss=SurrogateELBO())
    draws = guide.sample_posterior(KEY, params, sample_shape=(2000,))
    assert draws["slope"].dtype == np.float64
    assert_follows(draws["slope"], SLOPE)


# What follows goes beyond the stock autoguides.

only_ours = pytest.mark.parametrize("Guide", [SemiImplicitGuide], indirect=True)


@only_ours
def test_deterministic_sites_follow_data_of_another_length(trained):
    guide, params = trained
    draws = guide.sample_posterior(KEY, params, np.array([2.0, 4.0]), sample_shape=(5,))
    assert set(draws) == {"slope", "rate", "mean"}
    np.testing.assert_allclose(draws["mean"], draws["slope"][:, None] * np.array([2, 4]), rtol=1e-6)


@only_ours
def test_saved_params_give_the_same_draws_in_a_new_process(trained, tmp_path):
    guide, params = trained
    np.savez(tmp_path / "params", **params)
    script = f"""
import runpy, jax, numpy, sivi_numpyro
model = runpy.run_path({__file__!r})["regression"]
guide = sivi_numpyro.SemiImplicitGuide(model, prefix="mine")
params = dict(numpy.load("params.npz"))
numpy.savez("draws", **guide.sample_posterior(jax.random.key(0), params, numpy.ones(3), sample_shape=(9,)))
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = guide.sample_posterior(KEY, params, np.ones(3), sample_shape=(9,))
    for name, values in np.load(tmp_path / "draws.npz").items():
        np.testing.assert_array_equal(values, expected[name])


@only_ours
def test_a_fresh_guide_predicts_from_saved_params(trained):
    guide = SemiImplicitGuide(regression, prefix="mine")
    predicted = Predictive(regression, guide=guide, params=trained[1], num_samples=1000)(KEY, np.ones(2))
    assert_follows(predicted["mean"][:, 0], SLOPE)


@only_ours
def test_predictive_without_params_is_an_error(trained):
    with pytest.raises(ValueError, match="untrained"):
        Predictive(regression, guide=trained[0], num_samples=2)(KEY, X)


@only_ours
def test_a_pickled_guide_leaves_its_data_behind(trained):
    guide = trained[0].__getstate__() | {"model": None}
    assert Y.tobytes() not in pickle.dumps(guide)


def test_a_support_that_depends_on_another_latent_is_respected():
    def model():
        numpyro.sample("level", dist.Uniform(0, numpyro.sample("ceiling", dist.LogNormal(0, 1))))

    guide = SemiImplicitGuide(model)
    params = train(model, guide, steps=500)
    for draws in (
        guide.sample_posterior(KEY, params, sample_shape=(4000,)),
        Predictive(guide, params=params, num_samples=4000)(KEY),
    ):
        assert stats.kstest(draws["level"] / draws["ceiling"], "uniform").statistic < 0.05
        assert np.all(draws["level"] <= draws["ceiling"])


@pytest.mark.parametrize("in_model", [True, False])
def test_latents_in_a_subsampled_plate_are_refused_by_name(in_model):
    def model():
        with numpyro.plate("rows", 10, subsample_size=5 if in_model else None):
            numpyro.sample("local", dist.Normal())

    plates = None if in_model else lambda: numpyro.plate("rows", 10, subsample_size=5)
    with pytest.raises(ValueError, match="'local' lies in the subsampled plate 'rows'"):
        train(model, SemiImplicitGuide(model, create_plates=plates))


def test_a_discrete_latent_is_refused_by_name():
    def model():
        numpyro.sample("switch", dist.Bernoulli(numpyro.sample("p", dist.Beta(1, 1))))

    with pytest.raises(ValueError, match="'switch' is discrete"):
        train(model, SemiImplicitGuide(model))
