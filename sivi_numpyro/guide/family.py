"""The semi-implicit family as pure functions of its weights and its noise.

    psi = (mean, log sd) = MLP(noise),    z ~ N(mean, diag sd^2),    u = warp(R T z),    theta = loc + scale u

R, `loc` and `scale` are the frozen frame. T is a learned triangular matrix and `warp` a learned skew of each
axis; both start as the identity. Without whitening, u = z.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular

from sivi_numpyro.gaussian.natural_gradient import matmul
from sivi_numpyro.guide.network import MixingNetwork
from sivi_numpyro.guide.whitening import Frame
from sivi_numpyro.target.tracing import is_traced
from sivi_numpyro.validation import float_dtype

Weights = dict[str, Any]
Conditional = tuple[jax.Array, jax.Array]

# The share of the leading directions' sd that the noise supplies at first. At zero, the gradient for
# learning how other latents depend on those directions would vanish.
_FIRST_SHARE = 0.6
_LOG_SD_LIMIT = 4.0


class Noise(NamedTuple):
    """Standard normals: `own` (J, noise_dim), `conditional` (J, D) and `shared` (K, noise_dim)."""

    own: Any
    conditional: Any
    shared: Any


class NoiseShapes(NamedTuple):
    """The shapes of a `Noise`, so that one flat draw can supply all three parts."""

    own: tuple[int, int]
    conditional: tuple[int, int]
    shared: tuple[int, int]

    def total(self) -> int:
        return sum(math.prod(shape) for shape in self)

    def cut(self, flat: Any) -> Noise:
        ends = np.cumsum([0, *(math.prod(shape) for shape in self)])
        return Noise(*(flat[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], self, strict=False)))


@dataclass(frozen=True)
class Family:
    """Everything about the guide that fixes the shape of its computation."""

    size: int
    noise_dim: int
    hidden: tuple[int, ...]
    activation: Callable[[jax.Array], jax.Array]
    whitened: bool
    fixed_scales: tuple[float, ...] | None

    @property
    def network(self) -> MixingNetwork:
        outputs = self.size * (2 if self.fixed_scales is None else 1)
        # Adam jitters every weight alike, and the damage grows with the number of outputs.
        gain = min(0.4, math.sqrt(4 / self.size)) if self.whitened else 1.0
        return MixingNetwork(self.hidden, outputs, self.activation, skip=self.whitened, gain=gain)

    def noise_shapes(self, particles: int, mixing: int) -> NoiseShapes:
        return NoiseShapes((particles, self.noise_dim), (particles, self.size), (mixing, self.noise_dim))

    def initial_weights(self, rng: np.random.Generator, frame: Frame) -> Any:
        """All weights as one vector. With whitening and learned scales they give the warm start itself."""
        return flatten(self._initial_parts(rng, frame))

    def unflatten(self, flat: Any, frame: Frame) -> Weights:
        """The named parts of a vector of weights."""
        like = jax.eval_shape(partial(self._initial_parts, np.random.default_rng(0)), frame)
        leaves, structure = jax.tree.flatten(like)
        if len(flat) != sum(leaf.size for leaf in leaves):
            raise ValueError(
                "`params` come from a guide with other options (`hidden`, `noise_dim` or `scale`)."
            )
        parts = jnp.split(flat, np.cumsum([leaf.size for leaf in leaves[:-1]]))
        shaped = (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
        return jax.tree.unflatten(structure, shaped)

    def _initial_parts(self, rng: np.random.Generator, frame: Frame) -> Weights:
        weights: Weights = {"network": self.network.initial_weights(rng, self.noise_dim)}
        if not self.whitened:
            return weights
        dtype, size = float_dtype(), self.size
        weights |= {name: np.zeros(size, dtype) for name in ("log_diagonal", "skew", "tail")}
        if self._rotates(frame):
            weights["triangle"] = np.zeros((size, size), dtype)
        if self.fixed_scales is None:
            xp = jnp if is_traced(frame) else np
            axes = np.eye(self.noise_dim, size, dtype=dtype) if self._rotates(frame) else frame.directions
            axes = _FIRST_SHARE * axes
            layers = weights["network"]
            layers["skip"]["kernel"] = xp.concatenate([axes, xp.zeros_like(axes)], axis=1)
            log_sd = _LOG_SD_LIMIT * xp.arctanh(xp.log1p(-(axes**2).sum(0)) / (2 * _LOG_SD_LIMIT))
            layers["output"]["bias"] = xp.concatenate([np.zeros(size, dtype), log_sd])
        return weights

    @partial(jax.jit, static_argnums=0)
    def draw(self, flat: jax.Array, frame: Frame, noise: Noise) -> jax.Array:
        """Draws u (J, D), without their density."""
        weights = self.unflatten(flat, frame)
        mean, log_sd = self._conditional(weights, noise.own)
        return self._warp(weights, self._mix(weights, frame, mean + jnp.exp(log_sd) * noise.conditional))[0]

    @partial(jax.jit, static_argnums=0)
    def draw_with_density(
        self, flat: jax.Array, frame: Frame, noise: Noise, active: Any = None
    ) -> tuple[jax.Array, jax.Array]:
        """Draws u (J, D) and log q_K(theta) (J,): each draw's own conditional mixed with the K shared ones.

        `active` limits K without changing shapes. With whitening, gradients reach the weights only through
        the draws. The dropped score term has mean zero, because own and shared noise are exchangeable.
        """
        weights = self.unflatten(flat, frame)
        mean, log_sd = self._conditional(weights, noise.own)
        z = mean + jnp.exp(log_sd) * noise.conditional
        x = self._mix(weights, frame, z)
        u, log_slope, bend = self._warp(weights, x)
        shared = self._conditional(weights, noise.shared)
        constant = self.size / 2 * math.log(2 * math.pi) + frame.log_det
        if not self.whitened:
            return u, _log_mixture(z, (mean, log_sd), shared, active) - constant
        weights, z, own, shared, log_slope, bend = stop_gradient(
            (weights, z, (mean, log_sd), shared, log_slope, bend)
        )
        log_q, pull_back = jax.vjp(lambda z: _log_mixture(z, own, shared, active), z)
        score = (self._score_in_x(weights, frame, *pull_back(jnp.ones_like(log_q))) - bend) * jnp.exp(
            -log_slope
        )
        log_q -= constant + weights["log_diagonal"].sum() + log_slope.sum(-1)
        return _with_path_gradient(u, log_q, score)

    def _rotates(self, frame: Frame) -> bool:
        # Fixed scales belong to named sites, which a rotation would blend.
        return self.fixed_scales is None and len(frame.directions) == self.size

    def _conditional(self, weights: Weights, noise: jax.Array) -> Conditional:
        outputs = jnp.asarray(self.network.apply({"params": weights["network"]}, noise))
        if self.fixed_scales is None:
            return outputs[:, : self.size], _LOG_SD_LIMIT * jnp.tanh(outputs[:, self.size :] / _LOG_SD_LIMIT)
        return outputs, jnp.broadcast_to(np.log(self.fixed_scales).astype(outputs.dtype), outputs.shape)

    def _triangle(self, weights: Weights) -> jax.Array:
        return jnp.eye(self.size) + jnp.tril(weights["triangle"], -1) / math.sqrt(self.size)

    def _mix(self, weights: Weights, frame: Frame, z: jax.Array) -> jax.Array:
        if not self.whitened:
            return z
        x = z * jnp.exp(weights["log_diagonal"])
        return matmul(matmul(x, self._triangle(weights).T), frame.directions) if self._rotates(frame) else x

    def _score_in_x(self, weights: Weights, frame: Frame, score: jax.Array) -> jax.Array:
        """A gradient with respect to z, as one with respect to `_mix(z)`."""
        score *= jnp.exp(-weights["log_diagonal"])
        if not self._rotates(frame):
            return score
        solved = solve_triangular(self._triangle(weights), score.T, trans=1, lower=True, unit_diagonal=True)
        return matmul(solved.T, frame.directions)

    def _warp(self, weights: Weights, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Jones and Pewsey's sinh-arcsinh map with slope one at zero, its log slope, and that log's slope."""
        if not self.whitened:
            return x, jnp.zeros_like(x), jnp.zeros_like(x)
        skew, power = weights["skew"], jnp.exp(jnp.tanh(weights["tail"]) / 2)
        sinh, cosh = _sinh_and_cosh(power * jnp.arcsinh(x) + skew)
        sinh_at_zero, cosh_at_zero = _sinh_and_cosh(skew)
        shrink = jax.lax.rsqrt(1 + x**2)
        warped = (sinh - sinh_at_zero) / (power * cosh_at_zero)
        return warped, jnp.log(cosh * shrink / cosh_at_zero), (power * sinh / cosh - x * shrink) * shrink


def flatten(weights: Weights) -> Any:
    """One vector, which makes an optimiser a few operations instead of hundreds."""
    xp = jnp if is_traced(weights) else np
    return xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(weights)])


@jax.custom_vjp
def _with_path_gradient(u: jax.Array, log_q: jax.Array, score: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Give `log_q` (J,) the gradient `score` (J, D) in `u`, and cap each draw's pull on the weights.

    The cap is relative to the draw's share of the loss, so it works under any loss and optimiser. It binds
    only for a draw far out in a tail, which could otherwise wreck the network in one step.
    """
    return u, log_q


def _capped_pull(score: jax.Array, cotangents: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None, None]:
    direct, share = cotangents[0], cotangents[1][:, None]
    pull = direct + share * score
    pull = jnp.where(jnp.isfinite(pull), jnp.clip(pull, -1e15, 1e15), 0)
    cap = abs(share) * (20 + 10 * math.sqrt(score.shape[1]))
    size = jnp.linalg.norm(pull, axis=1, keepdims=True)
    return jnp.where((size > cap) & (cap > 0), pull * (cap / size), pull), None, None


_with_path_gradient.defvjp(lambda u, log_q, score: ((u, log_q), score), _capped_pull)


def _sinh_and_cosh(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    grown = jnp.exp(x)
    return (grown - 1 / grown) / 2, (grown + 1 / grown) / 2


def _log_mixture(z: jax.Array, own: Conditional, shared: Conditional, active: Any) -> jax.Array:
    """log of the mean (J,) of each draw's own unnormalised conditional and the first `active` shared ones."""
    mean, log_sd = own
    own_term = -jnp.sum(((z - mean) * jnp.exp(-log_sd)) ** 2 / 2 + log_sd, axis=-1)
    terms = _cross_log_densities(z, *shared)
    if active is None:
        active = terms.shape[1]
    else:
        terms = jnp.where(jnp.arange(terms.shape[1]) < active, terms, -jnp.inf)
    top = stop_gradient(jnp.maximum(own_term, terms.max(1, initial=-jnp.inf)))
    return top + jnp.log((jnp.exp(own_term - top) + jnp.exp(terms - top[:, None]).sum(1)) / (active + 1))


def _cross_log_densities(z: jax.Array, mean: jax.Array, log_sd: jax.Array) -> jax.Array:
    """Log-density (J, K) of each of z (J, D) under each conditional (K, D), as two matrix products."""
    # Centring keeps the expanded square from cancelling in float32.
    centre = stop_gradient(mean[:1]).sum(0)
    z, mean, precision = z - centre, mean - centre, jnp.exp(-2 * log_sd)
    constant = jnp.sum(mean**2 * precision / 2 + log_sd, axis=-1)
    return matmul(z, (mean * precision).T) - matmul(z**2, precision.T) / 2 - constant
