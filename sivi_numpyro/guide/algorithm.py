"""Semi-implicit variational inference, in the order of Lee and Lee's Algorithm 1.

    noise ~ N(0, I)                                     for J draws, and K more that they share
    (mean, log sd) = MLP(noise)
    z ~ N(mean, diag sd^2)                              theta = loc + S shape(z)
    q_K = mean of a draw's own conditional density and the K shared ones
    bound = mean over groups of draws of log mean(p(data, theta) / q_K(theta))
    weights += Adam(gradient of the bound)

The paper's preset is the case of fixed sds, groups of one and theta = z. The default whitens: see `family`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.lax import stop_gradient

from sivi_numpyro.gaussian.factors import matmul
from sivi_numpyro.gaussian.whitening import Whitening
from sivi_numpyro.guide import block
from sivi_numpyro.guide.family import GuideFamily, Weights
from sivi_numpyro.guide.network import LOG_SD_LIMIT

# A group ignores its hopeless draws, so nothing would stop a few from running off to infinity. This much
# of the gradient therefore comes from the plain bound.
PLAIN_SHARE = 0.05

Conditional = tuple[jax.Array, jax.Array]


class Plan(NamedTuple):
    """The family, J, K and the draws per group: all that fixes the shapes of a step."""

    family: GuideFamily
    particles: int
    mixing: int
    group_size: int = 1

    @property
    def noise_size(self) -> int:
        return (self.particles + self.mixing) * self.family.noise_dim + self.particles * self.family.size


# 1. Draw the noise


def split_noise(plan: Plan, normals: Any) -> tuple[Any, Any, Any]:
    """Standard normals as own noise (J, noise_dim), conditional noise (J, D) and shared (K, noise_dim)."""
    width, size = plan.family.noise_dim, plan.family.size
    first, second = plan.particles * width, plan.particles * (width + size)
    own, conditional, shared = normals[:first], normals[first:second], normals[second:]
    return own.reshape(-1, width), conditional.reshape(-1, size), shared.reshape(plan.mixing, width)


# 2. Run the network


def run_network(family: GuideFamily, weights: Weights, noise: jax.Array) -> Conditional:
    """The mean and log sd (n, mixed) of the conditional that each row of noise (n, noise_dim) picks."""
    outputs = jnp.asarray(family.network.apply({"params": weights["network"]}, noise))
    if family.fixed_scales is None:
        return outputs[:, : family.mixed], LOG_SD_LIMIT * jnp.tanh(outputs[:, family.mixed :] / LOG_SD_LIMIT)
    return outputs, jnp.broadcast_to(np.log(family.fixed_scales).astype(outputs.dtype), outputs.shape)


# 3. Draw from the conditional


def draw_from(conditional: Conditional, noise: jax.Array) -> jax.Array:
    mean, log_sd = conditional
    return mean + jnp.exp(log_sd) * noise


# 4. Mix the K densities


def log_mixture(z: jax.Array, own: Conditional, shared: Conditional, active: Any) -> jax.Array:
    """log of the mean (J,) of each draw's own unnormalised conditional and the first `active` shared ones."""
    mean, log_sd = own
    own_term = -jnp.sum(((z - mean) * jnp.exp(-log_sd)) ** 2 / 2 + log_sd, axis=-1)
    # The (J, K) terms are two matrix products. Centring keeps the expanded square from cancelling.
    mean, log_sd = shared
    centre = stop_gradient(mean[:1]).sum(0)
    z, mean, precision = z - centre, mean - centre, jnp.exp(-2 * log_sd)
    constant = jnp.sum(mean**2 * precision / 2 + log_sd, axis=-1)
    terms = matmul(z, (mean * precision).T) - matmul(z**2, precision.T) / 2 - constant
    if active is None:
        active = terms.shape[1]
    else:
        terms = jnp.where(jnp.arange(terms.shape[1]) < active, terms, -jnp.inf)
    top = stop_gradient(jnp.maximum(own_term, terms.max(1, initial=-jnp.inf)))
    return top + jnp.log((jnp.exp(own_term - top) + jnp.exp(terms - top[:, None]).sum(1)) / (active + 1))


@partial(jax.jit, static_argnums=0)
def draw_points(
    plan: Plan, flat: jax.Array, whitening: Whitening, normals: jax.Array, active: Any = None
) -> tuple[jax.Array, jax.Array]:
    """Steps 1 to 4 at the weights `flat`: draws (J, D) for `block.to_latents`, and log q_K(theta) (J,).

    `active` limits K without changing shapes. With whitening, gradients reach the weights only through the
    draws. The dropped score term has mean zero, because own and shared noise are exchangeable.
    """
    family, weights = plan.family, plan.family.unflatten(flat, whitening)
    own_noise, conditional_noise, shared_noise = split_noise(plan, normals)
    own, shared = run_network(family, weights, own_noise), run_network(family, weights, shared_noise)
    z = draw_from(own, conditional_noise[:, : family.mixed])
    constant = family.size / 2 * math.log(2 * math.pi) + whitening.gaussian.log_det
    if not family.whitened:
        return z, log_mixture(z, own, shared, active) - constant
    own, shared = stop_gradient((own, shared))
    log_q, pull_back = jax.vjp(lambda z: log_mixture(z, own, shared, active), stop_gradient(z))
    (score,) = pull_back(jnp.ones_like(log_q))
    rest = conditional_noise[:, family.mixed :]
    if "mean" in weights:
        z, score = jnp.hstack([z, weights["mean"] + rest]), jnp.hstack([score, -rest])
        log_q -= jnp.sum(rest**2, axis=1) / 2
    points, log_q = family.shape(weights, whitening, z, log_q - constant, score)
    if "block" in weights:
        offsets, log_q = block.draw(weights["block"], whitening, points, rest, log_q)
        points = jnp.hstack([points, offsets])
    return points, log_q - whitening.gaussian.growth(points)


@partial(jax.jit, static_argnums=0)
def draw(
    plan: Plan, flat: jax.Array, whitening: Whitening, normals: jax.Array, active: Any = None
) -> tuple[jax.Array, jax.Array]:
    """The same draws wholly whitened, as u (J, D) for `whitening.gaussian.transform`, and log q_K(theta)."""
    points, log_q = draw_points(plan, flat, whitening, normals, active)
    return block.to_whitened(whitening, points), log_q


# 5. Form the bound


def lower_bound(
    points: jax.Array, log_p: jax.Array, slopes: jax.Array, log_q: jax.Array, group_size: int, path_only: bool
) -> jax.Array:
    """The mean over groups of log mean(p / q_K), from J draws.

    Args:
        points: the draws (J, D), through which gradients reach the guide.
        log_p: the log joint density at each (J,), which carries only the gradient for model parameters.
        slopes: its gradient at each (J, D). Taking it apart lets one overflowing draw be left out
            instead of turning every weight into NaN.
        log_q: the guide's K-sample log-density at each (J,).
        group_size: draws per group. One gives the plain surrogate ELBO.
        path_only: whether `log_q` omits its score term. The doubly reparameterised estimator of Tucker
            and others (2019) then squares the weights.
    """
    usable = jnp.isfinite(log_p) & jnp.isfinite(slopes).all(-1)
    log_p = jnp.where(usable, log_p, -jnp.inf)
    log_weights = stop_gradient(log_p - log_q).reshape(-1, group_size)
    totals = jax.nn.logsumexp(log_weights, axis=1, keepdims=True)
    shares = jnp.where(usable, jnp.exp(log_weights - totals).ravel(), 0) / len(totals)
    # A draw where the density overflows is pulled back towards the warm start.
    slopes = stop_gradient(jnp.where(usable[:, None], slopes, -1e3 * points if path_only else 0))
    guide_shares = shares
    if path_only:
        guide_shares = (1 - PLAIN_SHARE) * shares**2 * len(totals) + PLAIN_SHARE / len(points)
    through_guide = jnp.sum(slopes * points, axis=-1) - log_q
    surrogate = jnp.sum(guide_shares * through_guide + shares * jnp.where(usable, log_p, 0))
    return totals.mean() - jnp.log(group_size) + (surrogate - stop_gradient(surrogate))


# 6. Take a step


class State(NamedTuple):
    weights: Any
    optimiser: Any


class Step(NamedTuple):
    """What a step saw: its bound, whether it was skipped, its draws (J, D) and their log weights."""

    bound: Any
    skipped: Any
    draws: Any
    log_weights: Any


def init(weights: np.ndarray) -> State:
    zeros = np.zeros_like(weights)
    return State(weights, optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros))


def step(
    plan: Plan,
    whitening: Whitening,
    log_joint: Callable[[jax.Array], tuple[jax.Array, jax.Array, jax.Array]],
    state: State,
    normals: jax.Array,
    learning_rate: Any,
    active: Any = None,
) -> tuple[State, Step]:
    """One Adam step up the bound, or none if that is not finite.

    `log_joint` takes u (J, D) to unbiased log-densities (J,), their gradients (J, D), and the log-densities
    of as many of the first draws as it knows well enough to weigh.
    """
    whitened = plan.family.whitened

    def loss(weights: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        u, log_q = draw(plan, weights, whitening, normals, active)
        log_p, slopes, known = log_joint(stop_gradient(u))
        bound = lower_bound(u, log_p, slopes, log_q, plan.group_size, path_only=whitened)
        return -bound, (u[: len(known)], known - log_q[: len(known)])

    (value, weighed), gradient = jax.value_and_grad(loss, has_aux=True)(state.weights)
    norm = jnp.linalg.norm(gradient)
    if whitened:
        gradient *= jnp.minimum(1, 10 / norm)
    direction, optimiser = optax.scale_by_adam(b2=0.99 if whitened else 0.999).update(
        gradient, state.optimiser
    )
    finite = jnp.isfinite(value) & jnp.isfinite(norm)
    moved = State(state.weights - learning_rate * direction, optimiser)
    state = jax.tree.map(lambda new, old: jnp.where(finite, new, old), moved, state)
    return state, Step(-value, ~finite, *weighed)
