"""The layer by which a dense guide's latents follow its globals."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.infer import SVI
from scipy import special, stats

import sivi_numpyro as sn
from sivi_numpyro.gaussian.warm_start import warm_start
from sivi_numpyro.guide import coupling
from sivi_numpyro.guide.options import Options
from sivi_numpyro.target.density import Target

KEY, NOISE = jax.random.key(0), 0.15
SEEN = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.6], [0.6, 0.8]], 6)


def slopes():
    """Six groups whose two correlated effects the data all but fix."""
    sd, rho = numpyro.sample("sd", dist.HalfNormal().expand([2])), numpyro.sample("rho", dist.Uniform(-1, 1))
    first, second = (numpyro.sample(name, dist.Normal().expand([6])) for name in ("z_b", "z_a"))
    effects = sd * jnp.stack([first, rho * first + jnp.sqrt(1 - rho**2) * second], axis=1)
    numpyro.sample("seen", dist.Normal(effects, NOISE), obs=SEEN)


@pytest.fixture(scope="module")
def layer():
    """A whitening, weights far from the identity, and some points."""
    target, rng = Target.build(slopes, (), {}), np.random.default_rng(0)
    whitening = Options().whitening(warm_start(target), target.source.outline)[0]
    first = coupling.initial_weights(rng, whitening.coupling)
    weights = jax.tree.map(lambda x: x + rng.normal(0, 0.1, x.shape).astype(x.dtype), first)
    return whitening, weights, jnp.asarray(rng.normal(size=(2, target.size)))


def test_the_log_determinant_is_that_of_the_jacobian(layer):
    whitening, weights, u = layer
    jacobians = jax.jit(
        jax.vmap(jax.jacfwd(lambda x: coupling.Layer(weights, whitening, x[None])(x[None])[0]))
    )(u)
    np.testing.assert_allclose(
        coupling.Layer(weights, whitening, u).log_det, np.linalg.slogdet(jacobians)[1], atol=1e-3
    )


def test_a_move_of_the_input_gives_the_layers_own_gradient(layer):
    whitening, weights, u = layer

    def direct(varied):
        return jnp.sin(coupling.Layer(varied, whitening, u)(u)).sum()

    def moved(varied):
        points = coupling.as_move_of_input(varied, whitening, u)
        return jnp.sin(coupling.Layer(weights, whitening, points)(points)).sum()

    for got, expected in zip(
        *(jax.tree.leaves(jax.jit(jax.grad(f))(weights)) for f in (moved, direct)), strict=True
    ):
        np.testing.assert_allclose(got, expected, atol=1e-3 * abs(expected).max())


def test_the_guide_alone_finds_the_scales_of_a_hierarchy_that_is_not_centred(optimised):
    guide = sn.SemiImplicitGuide(slopes)
    params = (
        SVI(slopes, guide, optax.adam(1e-3), sn.SurrogateELBO()).run(KEY, 5000, progress_bar=False).params
    )
    draws = guide.sample_posterior(KEY, params, sample_shape=(8000,))

    axes = [np.linspace(0, 4, 121)[1:] - 1 / 60] * 2 + [np.linspace(-1, 1, 121)[1:] - 1 / 120]
    a, b, rho = np.ix_(*axes)
    first, second, both, sums = a**2 + NOISE**2, b**2 + NOISE**2, rho * a * b, SEEN.T @ SEEN
    determinant = first * second - both**2
    misfit = (second * sums[0, 0] + first * sums[1, 1] - 2 * both * sums[0, 1]) / determinant
    mass = special.softmax(-(len(SEEN) * np.log(determinant) + misfit + a**2 + b**2) / 2)
    for k, values in enumerate([*draws["sd"].T, draws["rho"]]):
        margin = np.moveaxis(mass, k, 0).sum((1, 2))
        levels = np.interp(values, axes[k], margin.cumsum() - margin / 2)
        assert stats.kstest(levels, "uniform").statistic < 0.05
