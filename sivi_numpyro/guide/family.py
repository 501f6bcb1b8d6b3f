"""The semi-implicit family as pure functions of its weights and its noise.

    psi = (mean, log sd) = MLP(noise),    z ~ N(mean, diag sd^2),    u = warp(R T z),    theta = loc + scale u

R, `loc` and `scale` are the frozen frame. T is a learned triangular matrix and `warp` a learned skew of each
axis; both start as the identity. Without whitening, u = z.
"""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular

from .frame import Frame
from .gaussian import matmul
from .network import MixingNetwork
from .sites import float_dtype
from .staging import is_traced

Weights = dict[str, Any]

# The share of the leading directions' sd that the noise supplies at first. At zero, the gradient for
# learning how other latents depend on those directions would vanish.
_FIRST_SHARE = float(os.environ.get("SHARE", 0.6))
_GAIN = float(os.environ.get("GAIN", 1))
_WARP = float(os.environ.get("WARP", 1))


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
        gain = _GAIN * min(1.0, math.sqrt(4 / self.size)) if self.whitened else 1.0
        return MixingNetwork(self.hidden, outputs, self.activation, skip=self.whitened, gain=gain)

    def noise_shapes(self, particles: int, mixing: int) -> NoiseShapes:
        return NoiseShapes((particles, self.noise_dim), (particles, self.size), (mixing, self.noise_dim))

    def initial_weights(self, rng: np.random.Generator, frame: Frame) -> Weights:
        """With whitening and learned scales, these make the family equal to the warm start."""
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
            layers["output"]["bias"] = xp.concatenate(
                [np.zeros(size, dtype), xp.log1p(-(axes**2).sum(0)) / 2]
            )
        return weights

    def draw(self, weights: Weights, frame: Frame, noise: Noise) -> jax.Array:
        """Draws u (J, D), without their density."""
        mean, log_sd = self._conditional(weights, noise.own)
        return self._warp(weights, self._mix(weights, frame, mean + jnp.exp(log_sd) * noise.conditional))[0]

    def draw_with_density(
        self, weights: Weights, frame: Frame, noise: Noise, active: Any = None
    ) -> tuple[jax.Array, jax.Array]:
        """Draws u (J, D) and log q_K(theta) (J,): each draw's own conditional mixed with the K shared ones.

        `active` limits K without changing shapes. With whitening, gradients reach the weights only through
        the draws. The dropped score term has mean zero, because own and shared noise are exchangeable.
        """
        mean, log_sd = self._conditional(weights, noise.own)
        z = mean + jnp.exp(log_sd) * noise.conditional
        x = self._mix(weights, frame, z)
        u, log_slope = self._warp(weights, x)
        log_det = frame.log_det
        if self.whitened:
            weights, mean, log_sd, z, x, log_slope = stop_gradient((weights, mean, log_sd, z, x, log_slope))
            # Zero in value, these carry the derivative of the inverse map from u back to x and z.
            nudge = (u - stop_gradient(u)) * jnp.exp(-log_slope)
            z = z + self._unmix(weights, frame, nudge)
            log_det += weights["log_diagonal"].sum() + self._warp(weights, x + nudge)[1].sum(-1)
        own = -jnp.sum(((z - mean) * jnp.exp(-log_sd)) ** 2 / 2 + log_sd, axis=-1)
        shared = _cross_log_densities(z, *self._conditional(weights, noise.shared))
        count = len(noise.shared)
        if active is not None:
            shared, count = jnp.where(jnp.arange(count) < active, shared, -jnp.inf), active
        mixture = jax.nn.logsumexp(jnp.concatenate([own[:, None], shared], axis=1), axis=1) - jnp.log1p(count)
        return u, mixture - self.size / 2 * math.log(2 * math.pi) - log_det

    def _rotates(self, frame: Frame) -> bool:
        # Fixed scales belong to named sites, which a rotation would blend.
        return self.fixed_scales is None and len(frame.directions) == self.size

    def _conditional(self, weights: Weights, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        outputs = jnp.asarray(self.network.apply({"params": weights["network"]}, noise))
        if self.fixed_scales is None:
            return outputs[:, : self.size], jnp.clip(outputs[:, self.size :], -12, 12)
        return outputs, jnp.broadcast_to(np.log(self.fixed_scales).astype(outputs.dtype), outputs.shape)

    def _triangle(self, weights: Weights) -> jax.Array:
        return jnp.eye(self.size) + jnp.tril(weights["triangle"], -1) / math.sqrt(self.size)

    def _mix(self, weights: Weights, frame: Frame, z: jax.Array) -> jax.Array:
        if not self.whitened:
            return z
        x = z * jnp.exp(weights["log_diagonal"])
        return matmul(matmul(x, self._triangle(weights).T), frame.directions) if self._rotates(frame) else x

    def _unmix(self, weights: Weights, frame: Frame, x: jax.Array) -> jax.Array:
        if self._rotates(frame):
            turned = matmul(frame.directions, x.T)
            x = solve_triangular(self._triangle(weights), turned, lower=True, unit_diagonal=True).T
        return x * jnp.exp(-weights["log_diagonal"])

    def _warp(self, weights: Weights, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The sinh-arcsinh map of Jones and Pewsey, with slope one at zero, and the log of its slope."""
        if not self.whitened:
            return x, jnp.zeros_like(x)
        skew, power = _WARP * weights["skew"], jnp.exp(_WARP * jnp.tanh(weights["tail"]) / 2)
        radius = jnp.sqrt(1 + x**2)
        grown = jnp.exp(power * jnp.arcsinh(x) + skew)
        cosh_skew = jnp.cosh(skew)
        warped = ((grown - 1 / grown) / 2 - jnp.sinh(skew)) / (power * cosh_skew)
        return warped, jnp.log((grown + 1 / grown) / (2 * cosh_skew * radius))


def _cross_log_densities(z: jax.Array, mean: jax.Array, log_sd: jax.Array) -> jax.Array:
    """Log-density (J, K) of each of z (J, D) under each conditional (K, D), as two matrix products."""
    # Centring keeps the expanded square from cancelling in float32.
    centre = stop_gradient(mean[:1]).sum(0)
    z, mean, precision = z - centre, mean - centre, jnp.exp(-2 * log_sd)
    constant = jnp.sum(mean**2 * precision / 2 + log_sd, axis=-1)
    return matmul(z, (mean * precision).T) - matmul(z**2, precision.T) / 2 - constant
