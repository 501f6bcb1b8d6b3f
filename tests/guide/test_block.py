"""The map that shapes a sparse model's block, against its own Jacobian and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import sparse

from sivi_numpyro.gaussian.cholesky import Elimination
from sivi_numpyro.gaussian.probed.conditional import KNOTS, Conditional
from sivi_numpyro.gaussian.sparse import Sparse
from sivi_numpyro.gaussian.whitening import Whitening
from sivi_numpyro.guide import block

LOCALS, SIZE = 70, 72


def start(rng):
    """A chain in uneven units with two hubs and a direction of low rank, under one global."""
    units = sparse.diags_array(np.exp(rng.normal(size=LOCALS)))
    precision = (
        units @ sparse.diags_array([-1, 2.2, -1], offsets=[-1, 0, 1], shape=units.shape) @ units
    ).tocsr()
    plan = Elimination(precision)
    stacks, log_det, _ = plan.factorise(plan.panels(precision.data))
    hubs, direction = (
        (np.array([[1, 0.7], [0, 1]]), rng.normal(size=(2, LOCALS))),
        np.full((1, SIZE), SIZE**-0.5),
    )
    factor = Sparse(stacks, *hubs, direction, np.array([-0.5]), log_det + np.log(0.5))
    tables, zeros = np.zeros((2, len(KNOTS), SIZE)), np.zeros(SIZE)
    conditional = Conditional(
        np.arange(SIZE + 1), np.zeros(1), np.eye(1), zeros, *tables, zeros, factor, factor.log_det
    )
    return Whitening(conditional, np.eye(1))


def test_principal_axes_keep_the_covariance_and_invert_without_a_solve(float64):
    before = start(np.random.default_rng(0))
    after, eye = block.on_principal_axes(before), np.eye(SIZE)
    old, new = before.gaussian.stretch(eye), after.gaussian.stretch(eye)
    np.testing.assert_allclose(new.T @ new, old.T @ old, atol=1e-9)
    np.testing.assert_allclose(
        jax.jit(block.to_whitened)(after, np.c_[np.ones(SIZE), new])[:, 1:], eye, atol=1e-9
    )


def test_the_density_and_the_path_gradient_match_finite_differences(float64):
    rng = np.random.default_rng(0)
    whitening = block.on_principal_axes(start(rng))
    flat, unravel = ravel_pytree(block.initial_weights(rng, 1, SIZE))
    flat, t, noise = flat + rng.normal(0, 0.1, flat.shape), np.array([[0.8]]), rng.normal(size=(1, SIZE))

    @jax.jit
    def draw(flat, t, noise):
        return block.draw(
            unravel(flat), whitening, jnp.repeat(t, len(noise), 0), noise, jnp.zeros(len(noise))
        )

    def slope(function):
        return [(a - b) / 2e-6 for a, b in zip(function(1e-6), function(-1e-6), strict=True)]

    jacobian, rise = slope(lambda step: draw(flat, t, noise + step * np.eye(SIZE)))
    expected = whitening.gaussian.factor.log_det - np.sum(noise**2) / 2 - np.linalg.slogdet(jacobian)[1]
    assert draw(flat, t, noise)[1].item() == pytest.approx(expected, abs=1e-5)

    def log_weight(flat, t):
        offsets, log_q = draw(flat, t, noise)
        return 0.1 * offsets.sum() - log_q.sum()

    by_weights, by_t = jax.jit(jax.grad(log_weight, (0, 1)))(flat, t)
    direction = rng.normal(size=flat.shape)
    moved = slope(lambda step: draw(flat + step * direction, t, noise))[0][0]
    assert float(by_weights @ direction) == pytest.approx(
        (0.1 - np.linalg.solve(jacobian, rise)) @ np.asarray(moved), rel=1e-4
    )
    assert by_t.item() == pytest.approx(slope(lambda step: [log_weight(flat, t + step).item()])[0], rel=1e-4)
