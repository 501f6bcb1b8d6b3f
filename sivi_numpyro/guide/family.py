"""The guide's weights, and the map that shapes a draw z from the conditional when there is whitening.

    u = couple(warp(R T z)),    theta = loc + S u

R, `loc` and S are the frozen whitening. T is a learned triangular matrix and `warp` a learned skew of each
axis. `couple` lets the other latents follow the globals. All three start as the identity. In a sparse model
this map serves the globals, and `block` the rest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular

from sivi_numpyro.gaussian.factors import matmul
from sivi_numpyro.gaussian.whitening import Whitening
from sivi_numpyro.guide import block, coupling
from sivi_numpyro.guide.network import LOG_SD_LIMIT, MixingNetwork
from sivi_numpyro.target.tracing import array_module
from sivi_numpyro.validation import float_dtype

Weights = dict[str, Any]

# The share of the leading directions' sd that the noise supplies at first. At zero, the gradient for
# learning how other latents depend on those directions would vanish.
_FIRST_SHARE = 0.6


@dataclass(frozen=True)
class GuideFamily:
    """Everything about the guide that fixes the shape of its computation.

    The network draws the first `mixed` of the `size` coordinates. The others are left to `block` if the
    whitening is ready for that, and otherwise have a learned mean and the same warp.
    """

    size: int
    mixed: int
    noise_dim: int
    hidden: tuple[int, ...]
    activation: Callable[[jax.Array], jax.Array]
    whitened: bool
    fixed_scales: tuple[float, ...] | None
    init_scale: float | None = None
    forward_mode: bool = False

    @property
    def network(self) -> MixingNetwork:
        outputs = self.mixed * (2 if self.fixed_scales is None else 1)
        # Adam jitters every weight alike, and the damage grows with the number of outputs.
        gain = min(0.4, math.sqrt(4 / self.mixed)) if self.whitened else 1.0
        return MixingNetwork(self.hidden, outputs, self.activation, skip=self.whitened, gain=gain)

    def initial_weights(self, rng: np.random.Generator, whitening: Whitening, mean: Any = None) -> Any:
        """All weights as one vector. With whitening and learned scales they give the warm start itself.

        A `mean` (D,) then shifts it, in whitened units.
        """
        weights = self._initial_parts(rng, whitening)
        if mean is not None:
            bias = weights["network"]["output"]["bias"]
            bias[: self.size] = whitening.directions @ mean if self._rotates(whitening) else mean
        return flatten(weights)

    def unflatten(self, flat: Any, whitening: Whitening) -> Weights:
        """The named parts of a vector of weights."""
        like = jax.eval_shape(partial(self._initial_parts, np.random.default_rng(0)), whitening)
        leaves, structure = jax.tree.flatten(like)
        if len(flat) != sum(leaf.size for leaf in leaves):
            raise ValueError(
                "`params` come from a guide with other options (`hidden`, `noise_dim` or `scale`)."
            )
        parts = jnp.split(flat, np.cumsum([leaf.size for leaf in leaves[:-1]]))
        shaped = (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
        return jax.tree.unflatten(structure, shaped)

    def _initial_parts(self, rng: np.random.Generator, whitening: Whitening) -> Weights:
        weights: Weights = {"network": self.network.initial_weights(rng, self.noise_dim)}
        if not self.whitened:
            if self.init_scale is not None and self.fixed_scales is None:
                output, share = weights["network"]["output"], math.log(self.init_scale) / LOG_SD_LIMIT
                output["kernel"][:, self.mixed :] = 0
                output["bias"][self.mixed :] = LOG_SD_LIMIT * np.arctanh(np.clip(share, -0.99, 0.99))
            return weights
        dtype, size = float_dtype(), self.size
        if whitening.block is not None:
            weights["block"], size = block.initial_weights(rng, self.mixed, size - self.mixed), self.mixed
        if whitening.coupling is not None:
            weights["coupling"] = coupling.initial_weights(rng, whitening.coupling)
        weights |= {name: np.zeros(size, dtype) for name in ("log_diagonal", "skew", "tail")}
        if self.mixed < size:
            weights["mean"] = np.zeros(size - self.mixed, dtype)
        if self._rotates(whitening) or "block" in weights:
            weights["triangle"] = np.zeros((size, size), dtype)
        if self.fixed_scales is None:
            xp = array_module(whitening)
            axes = (
                np.eye(self.noise_dim, size, dtype=dtype)
                if self._rotates(whitening)
                else whitening.directions
            )
            axes = _FIRST_SHARE * xp.pad(axes, ((0, self.noise_dim - len(axes)), (0, 0)))
            layers = weights["network"]
            layers["skip"]["kernel"] = xp.concatenate([axes, xp.zeros_like(axes)], axis=1)
            log_sd = LOG_SD_LIMIT * xp.arctanh(xp.log1p(-(axes**2).sum(0)) / (2 * LOG_SD_LIMIT))
            layers["output"]["bias"] = xp.concatenate([np.zeros(self.mixed, dtype), log_sd])
        return weights

    def shape(
        self, weights: Weights, whitening: Whitening, z: jax.Array, log_q: jax.Array, score: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """u (J, D) and its log-density (J,), from z, z's log-density and the gradient of that in z."""
        x = z * jnp.exp(weights["log_diagonal"])
        log_diagonal = stop_gradient(weights["log_diagonal"])
        score *= jnp.exp(-log_diagonal)
        if "triangle" in weights:
            size = len(weights["triangle"])
            triangle = jnp.eye(size) + jnp.tril(weights["triangle"], -1) / math.sqrt(size)
            x = matmul(x, triangle.T)
            score = solve_triangular(
                stop_gradient(triangle), score.T, trans=1, lower=True, unit_diagonal=True
            ).T
        if self._rotates(whitening):
            x, score = matmul(x, whitening.directions), matmul(score, whitening.directions)
        u, *slopes = _warp(weights, x)
        log_slope, bend = stop_gradient(slopes)
        log_q -= log_diagonal.sum() + log_slope.sum(-1)
        score = (score - bend) * jnp.exp(-log_slope)
        if "coupling" not in weights:
            return self._along_path(u, log_q, score)
        u, log_q = self._along_path(
            coupling.as_move_of_input(weights["coupling"], whitening, u), log_q, score
        )
        layer = coupling.Layer(stop_gradient(weights["coupling"]), whitening, u)
        return layer(u), log_q - layer.log_det

    def _along_path(self, u: jax.Array, log_q: jax.Array, score: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.forward_mode:  # The cap is not linear in the pull, so it has no forward mode.
            return u, stop_gradient(log_q) + jnp.sum(stop_gradient(score) * (u - stop_gradient(u)), axis=-1)
        return _with_path_gradient(u, log_q, score)

    def _rotates(self, whitening: Whitening) -> bool:
        # Fixed scales belong to named sites, which a rotation would blend.
        return self.fixed_scales is None and len(whitening.directions) == self.size


def _warp(weights: Weights, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Jones and Pewsey's sinh-arcsinh map with slope one at zero, its log slope, and that log's slope."""
    skew, power = weights["skew"], jnp.exp(jnp.tanh(weights["tail"]) / 2)
    sinh, cosh = _sinh_and_cosh(power * jnp.arcsinh(x) + skew)
    sinh_at_zero, cosh_at_zero = _sinh_and_cosh(skew)
    shrink = jax.lax.rsqrt(1 + x**2)
    warped = (sinh - sinh_at_zero) / (power * cosh_at_zero)
    return warped, jnp.log(cosh * shrink / cosh_at_zero), (power * sinh / cosh - x * shrink) * shrink


def flatten(weights: Weights) -> Any:
    """One vector, which makes an optimiser a few operations instead of hundreds."""
    return array_module(weights).concatenate([leaf.ravel() for leaf in jax.tree.leaves(weights)])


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
