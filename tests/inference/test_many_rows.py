"""The path for large data: chunks, control variates, reuse of compiled code, and other devices."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sivi_numpyro as sn
from sivi_numpyro.gaussian.warm_start import warm_start
from sivi_numpyro.gaussian.whitening import whitening_from
from sivi_numpyro.guide import algorithm
from sivi_numpyro.guide.options import Options
from sivi_numpyro.inference.sivi import steps
from sivi_numpyro.inference.sivi.estimators import cheapest_estimator
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.rows import chunk_table
from sivi_numpyro.target.tracing import stage

pytestmark = pytest.mark.usefixtures("optimised")

ROWS = 9001


def simulate(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 3))]).astype("float32")
    return X, rng.poisson(np.exp(X @ [-3, 0.5, -0.5, 0]))


def coefficients():
    return numpyro.sample("beta", dist.Normal(0, 10).expand([4]).to_event(1))


def subsampling(X, y):
    beta = coefficients()
    with numpyro.plate("rows", len(X), subsample_size=100):
        rate = jnp.exp(numpyro.subsample(X, event_dim=1) @ beta)
        numpyro.sample("y", dist.Poisson(rate), obs=numpyro.subsample(y, event_dim=0))


def indexing(X, y):
    beta = coefficients()
    with numpyro.plate("rows", len(X)) as rows:
        numpyro.sample("y", dist.Poisson(jnp.exp(jnp.asarray(X)[rows] @ beta)), obs=jnp.asarray(y)[rows])


def whole(X, y):
    rate = jnp.exp(X @ coefficients())
    with numpyro.plate("rows", len(X)):
        numpyro.sample("y", dist.Poisson(rate), obs=y)


def subsampling_too_late(X, y):
    rate = jnp.exp(X @ coefficients())
    with numpyro.plate("rows", len(X)):
        numpyro.sample("y", dist.Poisson(numpyro.subsample(rate, 0)), obs=numpyro.subsample(y, 0))


def estimator_for(model, *data):
    target = Target.build(model, data, {}).on_device()
    whitening, expansion = whitening_from(warm_start(target), 3)
    return cheapest_estimator(target, whitening.gaussian, expansion), whitening


@pytest.mark.parametrize(
    ("model", "chunks"), [(subsampling, 9), (indexing, 9), (whole, 1), (subsampling_too_late, 1)]
)
def test_rows_are_chunked_only_where_that_saves_work(model, chunks):
    target = Target.build(model, simulate(0), {}).on_device()
    theta = np.array([-2, 0.3, 0, 0.1], "float32")
    assert target.rows.num_chunks == chunks
    likelihood = jax.jit(lambda chunk: target.rows(theta, {}, chunk).sum())
    total = target.prior(theta, {}) + sum(likelihood(chunk) for chunk in range(chunks))
    assert float(total) == pytest.approx(float(jax.jit(target.log_density)(theta)), rel=1e-5)


@given(st.integers(2, 3000), st.sampled_from([1, 2, 4]), st.integers(1, 1024))
def test_the_chunks_hold_every_row_once(local, shards, chunk_rows):
    table = chunk_table(local * shards, shards, chunk_rows)
    np.testing.assert_array_equal(np.sort(table[table >= 0]), np.arange(local))
    assert np.all(table[:, 0] >= 0)


def test_the_control_variate_is_unbiased_and_removes_nearly_all_noise():
    estimator, _ = estimator_for(subsampling, *simulate(0))
    u = np.random.default_rng(0).normal(size=(8, 4)).astype("float32")

    def over_chunks(estimator):
        return jax.device_get(
            jax.jit(jax.vmap(lambda chunk: estimator(u, chunk)[:2]))(np.arange(estimator.num_chunks))
        )

    values, slopes = over_chunks(estimator)
    exact_values, exact_slopes = over_chunks(replace(estimator, expansion=None, kind="exact"))
    _, plain_slopes = over_chunks(replace(estimator, expansion=None, kind="plain_minibatch"))
    np.testing.assert_allclose(values.mean(0) + estimator.expansion.value, exact_values[0], atol=0.01)
    np.testing.assert_allclose(slopes.mean(0), exact_slopes[0], atol=0.005)
    assert slopes.std(0).mean() < 0.1 * plain_slopes.std(0).mean()


def test_stock_svi_reads_the_rows_with_one_particle_and_loses_nothing():
    X, y = simulate(0)
    guide = sn.SemiImplicitGuide(whole)
    svi = numpyro.infer.SVI(whole, guide, numpyro.optim.Adam(1e-3), sn.SurrogateELBO())
    result = svi.run(jax.random.key(0), 1000, X, y, progress_bar=False)
    posterior = sn.from_svi(jax.random.key(0), guide, result, X, y)
    mean, sd = moments_by_importance_sampling(X, y)
    assert posterior.trusted and np.all(abs(posterior.draws["beta"].mean(0) - mean) < 0.08 * sd)

    def loss(params):
        return sn.SurrogateELBO(group_size=1).loss(jax.random.key(0), params, whole, guide, X, y)

    plain = {name: value for name, value in result.params.items() if "expansion" not in name}
    # A log-determinant of shape (1,) marks params that hold an expansion.
    plain["auto_start_log_det"] = plain["auto_start_log_det"].reshape(())
    assert result.losses[-200:].mean() == pytest.approx(float(jax.jit(loss)(plain)), abs=0.3)
    assert stage(loss, plain).widest() == 16 * ROWS > 4 * stage(loss, result.params).widest()


def test_the_guide_keeps_no_expansion_that_a_rare_level_defies():
    X, y = simulate(0)
    X[:, 3], y[:3] = np.arange(ROWS) < 3, 0
    svi = numpyro.infer.SVI(whole, sn.SemiImplicitGuide(whole), numpyro.optim.Adam(1e-3), sn.SurrogateELBO())
    assert not any("expansion" in name for name in svi.get_params(svi.init(jax.random.key(0), X, y)))


def moments_by_importance_sampling(X, y):
    """The posterior mean and sd in NumPy alone, from a widened Laplace approximation."""
    X, beta = X.astype(float), np.zeros(4)
    for _ in range(30):
        rate = np.exp(X @ beta)
        covariance = np.linalg.inv((X.T * rate) @ X + np.eye(4) / 100)
        beta += covariance @ (X.T @ (y - rate) - beta / 100)
    z = np.random.default_rng(0).normal(size=(10_000, 4))
    draws = beta + 1.1 * z @ np.linalg.cholesky(covariance).T
    log_weights = np.array([y @ X @ b - np.exp(X @ b).sum() - b @ b / 200 for b in draws]) + (z**2).sum(1) / 2
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(draws, 0, weights)
    return mean, np.sqrt(np.average((draws - mean) ** 2, 0, weights))


@pytest.mark.parametrize("model", [subsampling, whole])
def test_both_control_variates_give_the_posterior_and_compile_once(model):
    sn.fit(0, model, *simulate(0), progress_bar=False)
    compiled, data = [], simulate(1)

    def count(event, seconds, **details):
        compiled.extend([details] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        posterior = sn.fit(1, model, *data, progress_bar=False)
        assert compiled == []
        jax.jit(lambda x: x + 1)(1.0)
        assert len(compiled) == 1
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    mean, sd = moments_by_importance_sampling(*data)
    assert posterior.trusted
    assert np.all(abs(posterior.draws["beta"].mean(0) - mean) < 0.08 * sd)
    np.testing.assert_allclose(posterior.draws["beta"].std(0), sd, rtol=0.05)


@pytest.mark.parametrize("rotated", [4, 0])
def test_the_weights_of_an_untrained_guide_carry_the_shift_of_its_mean(monkeypatch, rotated):
    monkeypatch.setattr("sivi_numpyro.gaussian.whitening.MAX_ROTATED", rotated)
    estimator, whitening = estimator_for(subsampling, *simulate(0))
    plan, rng = algorithm.Plan(Options().family(estimator.target.layout), 8000, 0), np.random.default_rng(0)
    mean = np.array([0.5, -0.3, 0, 0.2], "float32")
    weights = plan.family.initial_weights(rng, whitening, mean)
    u = steps.plain_draws(plan, whitening, weights, rng.standard_normal(plan.noise_size, "float32"))
    np.testing.assert_allclose(np.mean(u, 0), mean, atol=0.04)
    np.testing.assert_allclose(np.cov(u.T), np.eye(4), atol=0.05)


def test_a_few_influential_rows_do_not_make_a_good_guide_look_bad():
    rng = np.random.default_rng(0)
    rare_levels = np.arange(ROWS)[:, None] // 20 == np.arange(3)
    X = np.column_stack([np.ones(ROWS), rare_levels]).astype("float32")
    y = rng.poisson(0.6, ROWS)
    posterior = sn.fit(0, subsampling, X, y, method=sn.SIVI(batch_size=16), progress_bar=False)
    assert posterior.trusted
    assert posterior.diagnostics["efficiency"] > 0.9
    mean, sd = moments_by_importance_sampling(X, y)
    assert np.all(abs(posterior.draws["beta"].mean(0) - mean) < 0.1 * sd)


def test_rounding_over_millions_of_rows_does_not_make_a_good_guide_look_bad():
    y = np.random.default_rng(0).negative_binomial(2, 0.4, 10_000_000).astype("float32")
    ones, signs = (np.tile(np.float32(pair), len(y) // 2)[:, None] for pair in ([1, 1], [1, -1]))
    posterior = sn.fit(0, sn.BasisSGLMM("negbinomial"), ones, signs, y, progress_bar=False)
    assert posterior.trusted
    assert posterior.diagnostics["efficiency"] > 0.9
    mean, draws = y.mean(dtype=float), posterior.draws["beta"].astype(float)
    sd = np.sqrt((1 / mean + 1 / 2) / len(y))
    assert abs(draws.mean() - np.log(mean)) < 0.1 * sd
    assert draws.std() == pytest.approx(sd, rel=0.05)


def test_batch_size_needs_a_model_that_subsamples():
    with pytest.raises(ValueError, match="batch_size"):
        sn.fit(0, whole, *simulate(0), method=sn.SIVI(batch_size=100), progress_bar=False)


def test_the_training_step_lowers_for_accelerators():
    data = sn.simulate(0, "negbinomial", 6000)
    basis = sn.matern_basis(data.coords, rank=5)(data.coords)
    estimator, whitening = estimator_for(sn.BasisSGLMM("negbinomial"), data.X, basis, data.y)
    family = Options().family(estimator.target.layout)
    state = algorithm.init(family.initial_weights(np.random.default_rng(0), whitening))
    plan = algorithm.Plan(family, 32, 200)
    noise = np.zeros((2, plan.noise_size), "float32")
    inputs = steps.Inputs(np.zeros(2, "int32"), noise, np.zeros(2, "float32"), None)
    arrays, structure = jax.tree.flatten((estimator, whitening, state, inputs))

    def block(*arrays):
        return jax.tree.leaves(steps.run_block(plan, *structure.unflatten(arrays)))

    assert estimator.kind == "minibatch"
    for platform in ("cuda", "tpu"):
        text = jax.export.export(jax.jit(block), platforms=[platform])(*arrays).mlir_module()
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products and all("HIGHEST" in product for product in products)
        assert not re.search(r"[<x]f64>|custom_call", text)


@pytest.mark.parametrize(("rate", "harmless"), [(0.3, False), (100, True)])
def test_influential_rows_beyond_the_room_matter_only_if_far_from_quadratic(rate, harmless):
    def model(level, y):
        log_rates = numpyro.sample("log_rates", dist.Normal(0, 5).expand([51]).to_event(1))
        with numpyro.plate("rows", len(y)):
            rates = jnp.exp(log_rates[numpyro.subsample(level, 0)])
            numpyro.sample("y", dist.Poisson(rates), obs=numpyro.subsample(y, 0))

    level = np.minimum(np.arange(100_000) // 20, 50)
    y = np.random.default_rng(0).poisson(np.where(level < 50, rate, 1))
    estimator, _ = estimator_for(model, level, y)
    assert estimator.target.rows.shared == 512 and estimator.representative == harmless
