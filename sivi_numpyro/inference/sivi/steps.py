"""The compiled programs of a variational fit: a block of Adam steps, and a batch of weighted draws.

Noise comes from NumPy. That keeps random-number generators, which are slow to compile, out of the
programs, and gives every host of a distributed fit the same draws.
"""

from functools import partial
from typing import Any, NamedTuple

import jax

from sivi_numpyro.gaussian.whitening import Whitening
from sivi_numpyro.guide import algorithm
from sivi_numpyro.guide.algorithm import Plan, State, Step
from sivi_numpyro.inference.sivi.estimators import Estimator
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import map_in_batches

# Steps in one compiled call. Progress is shown, and Ctrl-C heard, between calls.
BLOCK_STEPS = 25
# One size for all batches, so that one program is compiled. A Pareto-k needs about this many.
BATCH_DRAWS = 1024


class Inputs(NamedTuple):
    """What varies from step to step, stacked on a first axis."""

    chunk: Any
    normals: Any
    learning_rate: Any
    active_mixing: Any


@partial(compiled, static_argnums=0)
def run_block(
    plan: Plan, estimator: Estimator, whitening: Whitening, state: State, inputs: Inputs
) -> tuple[State, Step]:
    """Take one step per row of `inputs`."""

    def step(state: State, inputs: Inputs) -> tuple[State, Step]:
        return algorithm.step(plan, whitening, partial(estimator, chunk=inputs.chunk), state, *inputs[1:])

    return jax.lax.scan(step, state, inputs)


@compiled
def measure_block(estimator: Estimator, u: jax.Array, chunks: jax.Array) -> jax.Array:
    """The log-densities (steps, measured) that steps would see at the draws u (steps, J, D)."""
    return jax.lax.map(lambda inputs: estimator(*inputs)[2], (u, chunks))


@partial(compiled, static_argnums=0)
def weighted_draws(
    plan: Plan, target: Target, whitening: Whitening, weights: jax.Array, normals: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whitened draws (J, D) and their log importance weights, on all rows."""
    u, log_q = algorithm.draw(plan, weights, whitening, normals)
    limit = min(128, target.density.batch_size())
    return u, map_in_batches(target.log_density, whitening.gaussian.transform(u), limit) - log_q


@partial(compiled, static_argnums=0)
def plain_draws(plan: Plan, whitening: Whitening, weights: jax.Array, normals: jax.Array) -> jax.Array:
    """Whitened draws (J, D)."""
    return algorithm.draw(plan, weights, whitening, normals)[0]
