"""What the guide learns about the large block of a sparse model, given the whitened globals t.

    features = MLP(t)
    u ~ N(mean(features), diag sd(features)^2)      along the principal axes of each front of the factor
    x = factor u
    offsets = scale(features) * skew(x)             latent by latent

The start's factor is fixed, but a range or an sd changes the block's correlations, and a guide that cannot
follow them pins that global down. A front's principal axes are local waves, from long to short, so a scale
for each reshapes the spectrum without a new factorisation. Counts near zero skew single latents, which is why
the skew comes after the factor.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from sivi_numpyro.gaussian.factors import matmul
from sivi_numpyro.gaussian.probed.conditional import Conditional
from sivi_numpyro.gaussian.whitening import Whitening
from sivi_numpyro.guide.network import MixingNetwork
from sivi_numpyro.validation import float_dtype

# The family is best near the globals at which the factor was measured, so the start must come within this
# many of their sds.
START_TOLERANCE = 0.3

# A few functions of the globals. Each latent has its own weights on them, so more would cost every latent.
_FEATURES = MixingNetwork(hidden=(32,), outputs=6, activation=jnp.tanh, skip=True, gain=0.5)
# Adam jitters every weight alike. Jitter that grew with t would narrow the globals, so features count less.
_FEATURE_GAIN = 0.2
# A latent's own scale must keep in step with its neighbours', so its jitter costs more.
_SCALE_GAIN = 0.3
# A latent is held tightly if its sd is this many times its sd given all the others.
_TIGHT = 3.0
# The skew turns from one tail's slope to the other's within about this many sds.
_BEND = 2.0
# The most that one draw pulls on one weight, in units of its share of the loss.
_MOST_PULL = 30.0


class Block(NamedTuple):
    """What this family needs beside the start.

    Attributes:
        sds: Shape (N,), roughly each latent's sd.
        gains: Shape (N,), how much a latent's own weights count: less if its neighbours hold it tightly.
        inverses: For `Sparse.push_forward`.
    """

    sds: Any
    gains: Any
    inverses: tuple[Any, ...]


def on_principal_axes(whitening: Whitening) -> Whitening:
    """The same start, ready for this family if it has globals for a block to follow."""
    start = whitening.gaussian
    if not isinstance(start, Conditional) or not len(start.loc):
        return whitening
    factor, inverses = start.factor.on_principal_axes()
    z = np.random.default_rng(0).standard_normal((64, len(start.mean)), start.mean.dtype)
    sds, root_precisions = (
        np.sqrt(np.mean(x**2, axis=0)) for x in (factor.stretch(z), factor.push_forward(inverses, z))
    )
    block = Block(sds, np.minimum(1, _TIGHT / (sds * root_precisions)), inverses)
    return Whitening(start._replace(factor=factor), whitening.directions, block)


def to_latents(whitening: Whitening, points: jax.Array) -> jax.Array:
    """theta (..., D) from whitened `points`, in which a block that this module drew stands as its offsets."""
    start: Any = whitening.gaussian
    if whitening.block is None:
        return start.transform(points)
    return start.place(*jnp.split(points, [len(start.loc)], axis=-1))


def to_whitened(whitening: Whitening, points: jax.Array) -> jax.Array:
    """The u (J, D) that `whitening.gaussian.transform` takes to the same theta."""
    start: Any = whitening.gaussian
    if whitening.block is None:
        return points
    t, offsets = jnp.split(points, [len(start.loc)], axis=1)
    whiten = jax.linear_transpose(partial(start.factor.push_forward, whitening.block.inverses), offsets)
    return jnp.hstack([t, *whiten(offsets)])


def initial_weights(rng: np.random.Generator, num_globals: int, size: int) -> dict[str, Any]:
    """Weights that leave the start as it is. The first row of each table is its constant term."""
    network, dtype = _FEATURES.initial_weights(rng, num_globals), float_dtype()
    # The tables start at zero, so the features must not.
    network["output"]["kernel"] *= 1e3
    network["skip"]["kernel"] += 2 * np.eye(num_globals, _FEATURES.outputs, dtype=dtype)
    tables = {
        name: np.zeros((1 + _FEATURES.outputs, size), dtype) for name in ("mean", "log_sd", "log_scale")
    }
    return (
        tables
        | {name: np.zeros(size, dtype) for name in ("noise_skew", "skew", "tail")}
        | {"network": network}
    )


def draw(
    weights: dict[str, Any], whitening: Whitening, t: jax.Array, noise: jax.Array, log_q: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The block's offsets (J, N) for `t` (J, G) and `noise` (J, N), and `log_q` (J,) plus their log-density.

    The density omits its constant. Gradients reach the weights only through the draws, as in `algorithm`.
    So the coefficients are computed twice: at fixed weights for their values and their slopes in t, and at a
    fixed t for `_along_path`.
    """
    start: Any = whitening.gaussian
    sds, gains, inverses = whitening.block
    mean, log_sd, noise_skew, log_scale, skew, tail = _coefficients(stop_gradient(weights), t, gains)
    learned = _coefficients(weights, stop_gradient(t), gains)

    sd, (even, even_slope, _, odd_slope) = jnp.exp(log_sd), _bends(noise, 1.0)
    spread, noise_slope = sd * (noise + noise_skew * even), 1 + noise_skew * even_slope
    score = stop_gradient(-(noise + noise_skew * odd_slope / (_BEND * noise_slope)) / (sd * noise_slope))
    u, log_q = _along_path(mean + spread, log_q, score, 1.0, learned[:3], (1.0, spread, sd * even))

    def skewed(x: jax.Array) -> tuple[jax.Array, ...]:
        even, even_slope, odd, odd_slope = _bends(x, sds)
        return x + skew * even + tail * odd, even, odd, 1 + skew * even_slope + tail * odd_slope

    x = start.stretch(u)
    *moves, slope = skewed(stop_gradient(x))
    score = start.factor.push_forward(inverses, score)
    x, log_q = _along_path(x, log_q, score, sds * gains, learned[3:], tuple(move / slope for move in moves))
    x, *_, slope = skewed(x)
    return jnp.exp(log_scale) * x, log_q - jnp.sum(
        noise**2 / 2 + log_sd + log_scale + jnp.log(noise_slope * slope), axis=1
    )


def _coefficients(weights: dict[str, Any], t: jax.Array, gains: jax.Array) -> tuple[jax.Array, ...]:
    """Each axis's mean, log sd and skew, then each latent's log scale, skew and tail weight; all (J, N)."""
    features = jnp.asarray(_FEATURES.apply({"params": weights["network"]}, t / 2))
    features = jnp.pad(_FEATURE_GAIN * features, ((0, 0), (1, 0)), constant_values=1)
    mean, log_sd = matmul(features, weights["mean"]), matmul(features, weights["log_sd"])
    # A skew and a tail weight within the unit circle keep a map increasing.
    skew, tail = gains * weights["skew"], gains * weights["tail"]
    shrink = jax.lax.rsqrt(1 + skew**2 + tail**2)
    shapes = jnp.tanh(weights["noise_skew"]), shrink * skew, shrink * tail
    noise_skew, skew, tail = (jnp.broadcast_to(shape, mean.shape) for shape in shapes)
    return mean, log_sd, noise_skew, matmul(_SCALE_GAIN * features, gains * weights["log_scale"]), skew, tail


def _bends(x: jax.Array, sds: Any) -> tuple[jax.Array, ...]:
    """A hyperbola in `x` (J, N) and its slope, then a sigmoid and its slope: they set skew and tails."""
    ratio = x * (1 / (_BEND * sds))
    cosine = jax.lax.rsqrt(1 + ratio**2)
    # The hyperbola is lowered by about its mean, so that skewing a latent does not move it.
    even = _BEND * sds * ((1 + ratio**2) * cosine - (1 + _BEND**-2) ** 0.5)
    return even, ratio * cosine, x * cosine, cosine**3


@jax.custom_vjp
def _along_path(
    x: jax.Array,
    log_q: jax.Array,
    score: jax.Array,
    sds: Any,
    coefficients: tuple[Any, ...],
    moves: tuple[Any, ...],
) -> tuple[jax.Array, jax.Array]:
    """Pass on `x` (J, N) and `log_q` (J,).

    Each of the `coefficients` (J, N) gets the gradient that it would have if it moved x at its rate in
    `moves`, and so moved `log_q` along `score` (J, N). A draw's pull over a distance of `sds` is capped.
    """
    return x, log_q


def _pull_along_path(saved: Any, cotangents: tuple[jax.Array, jax.Array]) -> tuple[Any, ...]:
    (score, sds, moves), (direct, share) = saved, cotangents
    pull = direct + share[:, None] * score
    cap = jnp.where(share == 0, jnp.inf, abs(share))[:, None] * (_MOST_PULL / sds)
    pull = jnp.where(jnp.isnan(pull), 0, jnp.clip(pull, -cap, cap))
    return direct, share, None, None, tuple(pull * move for move in moves), None


_along_path.defvjp(lambda x, log_q, score, sds, _, moves: ((x, log_q), (score, sds, moves)), _pull_along_path)
