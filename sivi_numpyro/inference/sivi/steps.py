"""The compiled programs of a variational fit: a block of Adam steps, and a batch of weighted draws.

Noise comes from NumPy. That keeps random-number generators, which are slow to compile, out of the
programs, and gives every host of a distributed fit the same draws.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sivi_numpyro.gaussian.expectations import batch_size, map_in_batches
from sivi_numpyro.guide.bound import lower_bound
from sivi_numpyro.guide.family import Family
from sivi_numpyro.guide.whitening import Frame
from sivi_numpyro.inference.sivi.estimators import Estimator
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.density import Target

BLOCK_STEPS = 25
BATCH_DRAWS = 1024


class Plan(NamedTuple):
    """The settings that are compiled into a step."""

    family: Family
    particles: int
    mixing: int
    group_size: int


class State(NamedTuple):
    weights: Any
    optimiser: Any


class Inputs(NamedTuple):
    """What varies from step to step, stacked on a first axis."""

    noise: Any
    chunk: Any
    learning_rate: Any
    active_mixing: Any


class Outputs(NamedTuple):
    bound: Any
    skipped: Any
    log_weights: Any


def initial_state(weights: np.ndarray) -> State:
    zeros = np.zeros_like(weights)
    return State(weights, optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros))


@partial(compiled, static_argnums=0)
def run_block(
    plan: Plan, estimator: Estimator, frame: Frame, state: State, inputs: Inputs
) -> tuple[State, Outputs]:
    """Take one Adam step per row of `inputs`, skipping those that are not finite."""
    family = plan.family
    shapes = family.noise_shapes(plan.particles, plan.mixing)
    adam = optax.scale_by_adam(b2=0.99 if family.whitened else 0.999)

    def step(state: State, inputs: Inputs) -> tuple[State, Outputs]:
        def loss(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
            noise = shapes.cut(inputs.noise)
            u, log_q = family.draw_with_density(weights, frame, noise, inputs.active_mixing)
            log_p, slopes, measured = estimator(jax.lax.stop_gradient(u), inputs.chunk)
            bound = lower_bound(u, log_p, slopes, log_q, plan.group_size, path_only=family.whitened)
            return -bound, measured - log_q[: len(measured)]

        (value, log_weights), gradient = jax.value_and_grad(loss, has_aux=True)(state.weights)
        norm = jnp.linalg.norm(gradient)
        if family.whitened:
            gradient *= jnp.minimum(1, 10 / norm)
        direction, optimiser = adam.update(gradient, state.optimiser)
        finite = jnp.isfinite(value) & jnp.isfinite(norm)
        moved = State(state.weights - inputs.learning_rate * direction, optimiser)
        state = jax.tree.map(lambda new, old: jnp.where(finite, new, old), moved, state)
        return state, Outputs(-value, ~finite, log_weights)

    return jax.lax.scan(step, state, inputs)


@partial(compiled, static_argnums=(0, 1))
def weighted_draws(
    family: Family, mixing: int, target: Target, frame: Frame, weights: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whitened draws (BATCH_DRAWS, D) and their log importance weights, on all rows."""
    u, log_q = family.draw_with_density(weights, frame, family.noise_shapes(BATCH_DRAWS, mixing).cut(noise))
    log_p = map_in_batches(
        target.log_density, frame.gaussian.transform(u), min(128, batch_size(target.density))
    )
    return u, log_p - log_q


@partial(compiled, static_argnums=0)
def plain_draws(family: Family, frame: Frame, weights: jax.Array, noise: jax.Array) -> jax.Array:
    """Whitened draws (BATCH_DRAWS, D)."""
    return family.draw(weights, frame, family.noise_shapes(BATCH_DRAWS, 0).cut(noise))
