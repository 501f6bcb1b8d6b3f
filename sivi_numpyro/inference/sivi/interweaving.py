"""Metropolis moves that take draws into the neck of a centred hierarchy's funnel, and out again."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sivi_numpyro.gaussian.expectations import map_in_batches
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.hierarchy import Hierarchy

MOVES = 6
# The share of the posterior that may turn out to lie beyond the reach of some draws.
_BEYOND = 0.002
# A move that gains more nats than this has met rounding error. Its reverse must be refused too.
_LARGEST_CHANGE = 10


def interweave(
    target: Target, hierarchy: Hierarchy, thetas: np.ndarray, spreads: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`thetas` (S, D) after a few moves, each of one parent latent by about its entry in `spreads` (D,)."""
    shape = (len(thetas), MOVES + 1)
    parents = rng.choice(target.size, shape, p=hierarchy.chances).astype(np.int32)
    jumps = spreads[parents] * np.exp(rng.uniform(-1, 1.2, shape)) * rng.standard_normal(shape)
    # A first move of nothing finds the density at the start, so that the program holds it only once.
    jumps[:, 0] = 0
    moves = parents, jumps.astype(thetas.dtype), -rng.standard_exponential(shape, thetas.dtype)
    return np.asarray(_move(target, hierarchy, thetas, moves))


def misses_a_neck(
    target: Target, hierarchy: Hierarchy, thetas: np.ndarray, moved: np.ndarray, rng: np.random.Generator
) -> bool:
    """Whether moves that keep the posterior as it is take `moved` (C, D) beyond all `thetas` (S, D)."""
    parents = hierarchy.chances > 0
    for _ in range(3):
        moved = interweave(target, hierarchy, moved, thetas.std(0), rng)
    # Of further draws like `thetas`, a share of 4 in their number would lie outside these.
    low, high = np.sort(thetas[:, parents], axis=0)[[1, -2]]
    beyond = np.mean((moved[:, parents] < low) | (moved[:, parents] > high), axis=0)
    expected = _BEYOND + 4 / len(thetas)
    return bool(beyond.max() > expected + 2 * np.sqrt(expected / len(moved)))


@compiled
def _move(target: Target, hierarchy: Hierarchy, thetas: jax.Array, moves: Any) -> jax.Array:
    def step(state: Any, move: Any) -> tuple[Any, None]:
        (theta, log_p), (parent, jump, threshold) = state, move
        proposal, log_jacobian = hierarchy.carry(theta, theta + jump * (jnp.arange(len(theta)) == parent))
        proposal = jnp.where(jump == 0, theta, proposal)
        new_log_p = target.log_density(proposal)
        change = new_log_p + log_jacobian - log_p
        accept = (jump == 0) | ((abs(change) < _LARGEST_CHANGE) & (change > threshold))
        return (jnp.where(accept, proposal, theta), jnp.where(accept, new_log_p, log_p)), None

    def chain(start: Any) -> jax.Array:
        theta, moves = start
        return jax.lax.scan(step, (theta, jnp.zeros((), theta.dtype)), moves)[0][0]

    return map_in_batches(chain, (thetas, moves), min(128, target.density.batch_size()))
