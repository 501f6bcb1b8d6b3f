"""Tuning of a random-walk proposal N(0, step_size² factor factorᵀ) in windows of growing length.

The chain's spread is measured in the units of the current factor, where it is near the identity.
That keeps float32 enough for posteriors whose scales differ by many orders of magnitude.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp


class Proposal(NamedTuple):
    step_size: jax.Array
    factor: jax.Array  # (D, D), lower triangular
    steps: jax.Array  # this and the rest describe the current window
    moves: jax.Array
    offset: jax.Array  # (D,), where the chain is relative to its mean
    scatter: jax.Array  # (D, D)


def initial(size: int) -> Proposal:
    """The proposal that is best for a standard normal target."""
    zero = jnp.zeros(())
    return Proposal(
        zero + _best_step(size), jnp.eye(size), zero, zero, jnp.zeros(size), jnp.zeros((size, size))
    )


def window_ends(num_warmup: int, size: int) -> list[int]:
    """The steps after which the covariance is refitted. The last tenth tunes only the step size."""
    ends, end = [], 0.9 * num_warmup
    while end >= 20 * size:
        ends.append(int(end))
        end /= 1.4
    return ends[::-1]


def observe(proposal: Proposal, jump: jax.Array, accepted: jax.Array, excess: jax.Array) -> Proposal:
    """Record a step: its `jump` (D,) in the factor's units, and its acceptance probability over target."""
    steps = proposal.steps + 1
    deviation = proposal.offset + accepted * jump
    offset = deviation * (1 - 1 / steps)
    return proposal._replace(
        step_size=proposal.step_size * jnp.exp(excess * steps**-0.6),
        steps=steps,
        moves=proposal.moves + accepted,
        offset=offset,
        scatter=proposal.scatter + jnp.outer(deviation, offset),
    )


def refit(proposal: Proposal) -> Proposal:
    """Blend the window's covariance with the one that the tuned step size implies, and open a new window."""
    size = len(proposal.offset)
    # A random walk needs about D moves per independent draw, and a covariance a few draws per dimension.
    weight = proposal.moves / (proposal.moves + 3 * size**2)
    implied = (proposal.step_size / _best_step(size)) ** 2 * jnp.eye(size)
    root = jnp.linalg.cholesky(weight * proposal.scatter / proposal.steps + (1 - weight) * implied)
    root = jnp.where(jnp.isfinite(root).all(), root, jnp.sqrt(implied))
    return initial(size)._replace(factor=jnp.dot(proposal.factor, root, precision="highest"))


def _best_step(size: int) -> float:
    """The optimal scaling of Roberts, Gelman and Gilks (1997)."""
    return 2.38 / math.sqrt(size)
