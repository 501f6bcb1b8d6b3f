"""The guide in other people's code: any linear algebra, optimiser, loop, support or keyword."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.reparam import CircularReparam, NeuTraReparam, ProjectedNormalReparam
from scipy import special, stats

import sivi_numpyro as sn
from sivi_numpyro.guide.frozen import FROZEN
from sivi_numpyro.target import jaxprs

KEY = jax.random.key(0)
SCRIPT = Path(__file__).with_name("factorising.py")
COUNTS = np.arange(130) // 9 % 7


def train(model, steps=20, optimiser=None, loss=None, guide=None, **options):
    guide = guide or sn.SemiImplicitGuide(model, hidden=(4,))
    svi = SVI(model, guide, optimiser or optax.adam(1e-3), loss or sn.SurrogateELBO())
    return guide, svi.run(KEY, steps, progress_bar=False, **options).params


def far_from_zero():
    numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal(0, 500)), 0.03), obs=170.0)


def walk():
    step = numpyro.sample("step", dist.HalfNormal(0.2))
    level = numpyro.sample("level", dist.GaussianRandomWalk(step, len(COUNTS)))
    numpyro.sample("counts", dist.Poisson(5 * jnp.exp(level)).to_event(1), obs=COUNTS)


@pytest.mark.parametrize("way", ["fit", "svi"])
def test_a_model_that_factorises_does_not_hang(way):
    script = runpy.run_path(str(SCRIPT))
    x, y, axis = script["X"], script["Y"], np.linspace(-3, 2, 40)

    def log_posterior(length, noise):
        covariance = np.exp(-abs(x[:, None] - x) / np.exp(length)) + np.exp(noise) * np.eye(len(x))
        terms = (
            stats.multivariate_normal(cov=k * covariance).logpdf(one)
            for k, one in zip([1, 1, 2, 3], y, strict=True)
        )
        return sum(terms) + stats.norm.logpdf([length, noise], -1, 0.5).sum()

    mass = special.softmax([[log_posterior(a, b) for b in np.linspace(-5, -1, 15)] for a in axis]).sum(1)
    flags = os.environ["XLA_FLAGS"].replace("--xla_cpu_multi_thread_eigen=false", "")
    done = subprocess.run(
        [sys.executable, SCRIPT, way], env=os.environ | {"XLA_FLAGS": flags}, capture_output=True, timeout=300
    )
    assert done.returncode == 0, done.stderr.decode()
    assert float(done.stdout) == pytest.approx(mass @ axis, abs=0.08)


def test_a_training_step_hands_a_cpu_no_batch_of_matrices():
    """A deadlock needs bad luck, so this looks for its cause."""
    model = runpy.run_path(str(SCRIPT))["model"]
    svi = SVI(model, sn.SemiImplicitGuide(model, whiten=False), optax.adam(1e-3), sn.SurrogateELBO())
    step = jax.jit(svi.update).trace(jax.eval_shape(svi.init, KEY))
    calls = [line for line in step.lower().as_text().splitlines() if "@lapack_" in line]
    assert len(calls) > 3 and all('num_batch_dims = "0"' in line for line in calls)
    batched = [one for one in jaxprs.equations_in(step.jaxpr) if one.primitive.name == "cholesky"]
    assert (16, 3, 30, 30) in [one.invars[0].aval.shape for one in batched], (
        "other devices keep their batches"
    )


THAW = biject_to(FROZEN)
frozen = jax.jit(lambda value: THAW.inv(value))
ROUGH = optax.chain(
    optax.add_decayed_weights(0.5), optax.add_noise(0.01, 0.0, 0), optax.adamw(1e-2, weight_decay=1.0)
)


@pytest.mark.parametrize(("model", "jit"), [(far_from_zero, False), (far_from_zero, True), (walk, False)])
def test_no_optimiser_moves_the_start(model, jit):
    svi = SVI(model, sn.SemiImplicitGuide(model, hidden=(4,)), ROUGH, sn.SurrogateELBO(4))
    state = (jax.jit(svi.init) if jit else svi.init)(KEY)
    before, after = svi.get_params(state), svi.run(KEY, 200, progress_bar=False, init_state=state).params
    assert not np.array_equal(before.pop("auto_weights"), after.pop("auto_weights"))
    np.testing.assert_equal(jax.device_get(after), jax.device_get(before))


@given(
    arrays(np.float32, (2, 3), elements=st.floats(width=32, allow_nan=False)),
    st.floats(1e-3, 2),
    st.floats(-1, 1),
)
def test_a_traced_frozen_value_outlasts_decay_and_drift(value, decay, drift):
    np.testing.assert_array_equal(THAW(frozen(value) * decay + drift), value)


def cubic_root():
    """The root r of r^3 + r = a is seen with noise."""
    a = numpyro.sample("a", dist.Normal())
    root = jax.lax.while_loop(
        lambda r: abs(r**3 + r - a) > 1e-4, lambda r: r - (r**3 + r - a) / (3 * r**2 + 1), a
    )
    numpyro.sample("y", dist.Normal(root, 0.5), obs=0.4)


@pytest.mark.parametrize("way", ["fit", "nuts", "reverse", "forward", "trace_elbo"])
def test_a_while_loop_is_differentiated_in_forward_mode(way):
    if way in ("fit", "nuts"):
        draws = sn.fit(0, cubic_root, method="sivi" if way == "fit" else way, progress_bar=False).draws
    else:
        own = way != "trace_elbo"
        guide = sn.SemiImplicitGuide(cubic_root, hidden=(4,), forward_mode_differentiation=not own)
        loss = sn.SurrogateELBO() if own else Trace_ELBO(8)
        _, params = train(
            cubic_root, 300, loss=loss, guide=guide, forward_mode_differentiation=way != "reverse"
        )
        draws = guide.sample_posterior(KEY, params, sample_shape=(4000,))
    r = np.linspace(-2, 2, 2001)
    mass = stats.norm.pdf(r**3 + r) * (3 * r**2 + 1) * stats.norm.pdf(0.4, r, 0.5)
    assert (
        stats.kstest(draws["a"], lambda a: np.interp(a, r**3 + r, mass.cumsum() / mass.sum())).statistic
        < 0.05
    )


SPIKE = dist.MixtureGeneral(
    dist.Categorical(np.ones(2) / 2), [dist.Delta(0.0), dist.Normal()], support=dist.constraints.real
)


@pytest.mark.parametrize(
    ("prior", "remedy"),
    [
        (dist.Delta(3.0), "deterministic"),
        (dist.Delta(3.0).expand([2]).to_event(1), "deterministic"),
        (dist.TransformedDistribution(dist.Delta(1.0), dist.transforms.ExpTransform()), "deterministic"),
        (SPIKE, "spike and slab"),
        (dist.HurdleLogNormal(0.3, 0.0, 1.0), "spike and slab"),
        (dist.ProjectedNormal(np.ones(3)).expand([2]).to_event(1), "ProjectedNormalReparam"),
        (dist.ImproperUniform(dist.constraints.positive_definite_circulant_vector, (), (4,)), "biject_to"),
        (dist.VonMises(3.1, 20.0), "CircularReparam"),
    ],
)
def test_a_latent_that_cannot_be_held_is_refused_with_its_remedy(prior, remedy):
    def model():
        numpyro.sample("odd", prior)
        numpyro.sample("plain", dist.Normal())

    for run in (lambda: sn.fit(0, model, progress_bar=False), lambda: train(model)):
        with pytest.raises(ValueError, match=f"'odd'.*{remedy}"):
            run()


@pytest.mark.parametrize(
    ("centre", "size", "reparam"), [(3.1, 20.0, True), (1.0, 20.0, False), (3.1, 1.0, False)]
)
def test_an_angle_is_fitted_wherever_it_is_not_refused(centre, size, reparam):
    def model():
        numpyro.sample("angle", dist.VonMises(centre, size))

    posterior = sn.fit(
        0, handlers.reparam(model, {"angle": CircularReparam()} if reparam else {}), progress_bar=False
    )
    offsets = (posterior.draws["angle"] - centre + np.pi) % (2 * np.pi) - np.pi
    assert posterior.trusted and stats.kstest(offsets, stats.vonmises(size).cdf).statistic < 0.04


def test_a_direction_is_fitted_under_the_reparameterisation_that_is_named():
    prior = dist.ProjectedNormal(np.array([1.0, 2.0]))
    model = handlers.reparam(lambda: numpyro.sample("heading", prior), {"heading": ProjectedNormalReparam()})
    draws = sn.fit(0, model, progress_bar=False).draws["heading"]
    assert stats.ks_2samp(draws[:, 0], prior.sample(KEY, (4000,))[:, 0]).statistic < 0.04


@pytest.mark.parametrize("way", [False, lambda f, x: jax.lax.map(f, x, batch_size=2)], ids=["loop", "own"])
def test_the_way_of_mapping_particles_changes_no_loss(way):
    guide, params = train(far_from_zero, 1)
    losses = (sn.SurrogateELBO(4, one).loss(KEY, params, far_from_zero, guide) for one in (True, way))
    np.testing.assert_allclose(*losses, atol=1e-3)


def test_init_scale_is_the_first_conditional_sd_without_whitening():
    guide = sn.SemiImplicitGuide(far_from_zero, whiten=False, hidden=(4,), init_scale=30.0)
    _, params = train(far_from_zero, 1, optax.sgd(0.0), guide=guide)
    assert guide.sample_posterior(KEY, params, sample_shape=(4000,))["b"].std() == pytest.approx(30, rel=0.05)


def test_what_is_not_taken_is_refused_by_name():
    with pytest.raises(TypeError, match="no `num_flows`.*`hidden`"):
        sn.SemiImplicitGuide(walk, num_flows=2)
    with pytest.raises(TypeError, match="no `sum_sites`"):
        sn.SurrogateELBO(sum_sites=False)
    with pytest.raises(ValueError, match="init_scale"):
        sn.SemiImplicitGuide(walk, init_scale=0)
    with pytest.raises(NotImplementedError, match="sample_posterior"):
        sn.SemiImplicitGuide(walk).get_posterior({})


def test_neutra_gives_the_exact_posterior_in_few_steps():
    def model():
        with numpyro.plate("units", 3):
            rate = numpyro.sample("rate", dist.Gamma(np.array([2.0, 50.0, 1e4])))
        numpyro.deterministic("total", rate.sum())
        numpyro.sample("close", dist.Normal(jnp.log(rate[1]), 0.01))

    neutra = NeuTraReparam(*train(model))
    mcmc = MCMC(
        NUTS(neutra.reparam(model), adapt_mass_matrix=False),
        num_warmup=200,
        num_samples=3000,
        progress_bar=False,
    )
    mcmc.run(KEY, extra_fields=("num_steps",))
    draws = mcmc.get_samples()
    assert mcmc.get_extra_fields()["num_steps"].mean() < 10
    for column, shape in zip(draws["rate"].T, (2, 50, 1e4), strict=True):
        assert stats.kstest(column, stats.gamma(shape).cdf).statistic < 0.05
    again = neutra.transform_sample(draws["auto_shared_latent"])
    np.testing.assert_allclose(again["total"], draws["total"], rtol=1e-4)


def test_neutra_has_the_true_and_constant_jacobian_of_a_sparse_guide():
    guide, params = train(walk, 1, loss=sn.SurrogateELBO(4))
    transform = guide.get_transform(params)
    noise = 2 * guide.get_base_dist().sample(KEY, (2,))
    exact = np.linalg.slogdet(np.asarray(jax.jit(jax.vmap(jax.jacfwd(transform)))(noise), float))[1]
    np.testing.assert_allclose(transform.log_abs_det_jacobian(noise, None), exact, atol=0.01)
