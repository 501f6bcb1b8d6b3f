"""The infinite series in the Tweedie density, as few operations that are quick to compile.

The series runs over the number of gamma amounts, whose mean is `rate`. Below a rate of 12 its first 36 terms
are summed. Above it they vary slowly enough for the sum to equal an integral, which is a polynomial in
1 / rate. The coefficients of both depend only on the amounts' `shape`, and come from one Chebyshev table.
"""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy.special import gammaln, logsumexp

from sivi_numpyro.families.numerics.special import Arrays

_SWITCH, _MIDDLE = 12, 6
_COUNTS = np.arange(1.0, 37)
# The table spans every power that float32 can tell from 1 and from 2.
_MAX_LOG_SHAPE = 17
# Terms of the table, about three for each unit of the log shape, and of the polynomial in 1 / rate.
_TABLE_ORDER, _POLYNOMIAL_ORDER = 96, 12


@jax.custom_jvp
def log_peak(log_rate: Array, shape: Array) -> Array:
    """log(y times the density) where the mean equals y. The arguments broadcast together."""
    return _with_slopes(log_rate, shape)[0]


@log_peak.defjvp
def _log_peak_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    # The slopes are summed beside the value. A backward pass would store every term of every row.
    value, by_log_rate, by_shape = _with_slopes(*primals)
    return value, by_log_rate * tangents[0] + by_shape * tangents[1]


@jax.custom_jvp
def _with_slopes(log_rate: Array, shape: Array) -> Arrays:
    return _series(log_rate, shape)


@_with_slopes.defjvp
def _with_slopes_jvp(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    # Forward passes along both arguments, so that a product with the Hessian never runs the series backwards.
    def along(direction: Array) -> Any:
        units = tuple(jnp.full_like(x, length) for x, length in zip(primals, direction, strict=True))
        return jax.jvp(_series, primals, units)

    values, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(2))
    return values, tuple(slope[0] * tangents[0] + slope[1] * tangents[1] for slope in slopes)


def _series(log_rate: Array, shape: Array) -> Arrays:
    rank = max(jnp.ndim(log_rate), jnp.ndim(shape))
    log_rate, shape = (jax.lax.broadcast_to_rank(x, rank) for x in (log_rate, shape))
    angle = jnp.arccos(jnp.clip(jnp.log(shape) / _MAX_LOG_SHAPE, -0.999, 0.999))
    polynomials = jnp.cos(np.arange(_TABLE_ORDER).reshape((-1,) + (1,) * angle.ndim) * angle)
    table = jnp.tensordot(jnp.asarray(_table(), angle.dtype), polynomials, 1, precision="highest")
    few = log_rate < math.log(_SWITCH)
    low, high = jnp.where(few, log_rate, math.log(_SWITCH)), jnp.where(few, math.log(_SWITCH), log_rate)
    both = _sum(low, shape, table[: len(_COUNTS)]), _integral(high, shape, table[len(_COUNTS) :])
    return tuple(jnp.where(few, *pair) for pair in zip(*both, strict=True))


def _sum(log_rate: Array, shape: Array, table: Array) -> Arrays:
    # Below a rate of 1 the first term is the largest, and taking it out keeps the sum from underflowing.
    rate = jnp.exp(log_rate)
    least = jnp.where(log_rate < 0, rate - 1 - log_rate, 0)
    # JAX ties a long-lived NumPy array to the precision of its first use, unless it is converted.
    count = jnp.asarray(_COUNTS, rate.dtype).reshape((-1,) + (1,) * rate.ndim)
    log_count = np.log(_COUNTS).reshape(count.shape)
    deviance = (rate - count) - count * (log_rate - log_count) - least
    terms = jnp.exp(table[:, 0] - (1 + shape) * deviance)

    # The sum and both slopes are weighted sums of the terms, which one matrix product gives soonest. Weights
    # are measured from a middling count, so that little cancels afterwards.
    excess = count - _MIDDLE
    by_shape = table[:, 1] / shape + excess - count * (log_count - math.log(_MIDDLE))
    weights = jnp.stack(jnp.broadcast_arrays(jnp.ones_like(count), excess, by_shape))
    total, excess, by_shape = jnp.einsum("wk...,k...->w...", weights, terms, precision="highest")
    excess, gap = excess / total, _MIDDLE - rate
    return (
        jnp.log(total) - (1 + shape) * least,
        (1 + shape) * (excess + gap),
        by_shape / total + gap + (excess + _MIDDLE) * (log_rate - math.log(_MIDDLE)),
    )


def _integral(log_rate: Array, shape: Array, table: Array) -> Arrays:
    t = 2 * _SWITCH * jnp.exp(-log_rate) - 1
    value, by_t, by_log_shape = (jnp.zeros_like(t),) * 3
    for coefficient, slope in table:
        value, by_t, by_log_shape = value * t + coefficient, by_t * t + value, by_log_shape * t + slope

    # As the power nears 1 the sum ripples about the integral. Poisson summation gives the first harmonic.
    angle, size = 2 * math.pi / jnp.maximum(1 + shape, 4), (1 + shape) * jnp.exp(jnp.minimum(log_rate, 12))
    damping, turning = (jnp.cos(angle) - 1) * size, jnp.sin(angle) * size
    height = jnp.where(shape > 3, 2 * jnp.exp(damping), 0)
    ripple, across = (height * wave for wave in _cos_and_sin(turning + angle / 2))
    by_size = (ripple * damping - across * turning) / (1 + ripple)
    by_angle = -(ripple * turning + across * (damping + size + 0.5)) / (1 + ripple)
    return (
        log_rate / 2 + value + jnp.log1p(ripple),
        0.5 - by_t * (t + 1) + by_size,
        by_log_shape / shape + (by_size - angle * by_angle) / (1 + shape),
    )


def _cos_and_sin(angle: Array) -> Arrays:
    """From a quarter of the angle, by Taylor's series. On CPUs XLA's own take one element at a time."""
    x = (angle - 2 * math.pi * jnp.round(angle / (2 * math.pi))) / 4
    square = x * x
    cos = 1 - square / 2 * (1 - square / 12 * (1 - square / 30 * (1 - square / 56)))
    sin = x * (1 - square / 6 * (1 - square / 20 * (1 - square / 42)))
    for _ in range(2):
        cos, sin = 1 - 2 * sin * sin, 2 * sin * cos
    return cos, sin


@cache
def _table() -> np.ndarray:
    """Chebyshev series in log(shape) of each coefficient and of its slope, shape (48, 2, order)."""
    nodes = chebyshev.chebpts1(_TABLE_ORDER)
    shape = np.exp(_MAX_LOG_SHAPE * nodes)
    of_sum = _log_coefficient(_COUNTS[:, None], shape)

    # The integral over x = count / rate, by the trapezium rule in log(x), at a few rates.
    t = chebyshev.chebpts1(_POLYNOMIAL_ORDER)
    rate = 2 * _SWITCH / (t[:, None] + 1)
    size = (1 + shape) * rate
    u = np.arange(-40, 16)[:, None, None] * (step := 0.5 / np.sqrt(size))
    terms = _log_coefficient(rate * np.exp(u), shape) - size * (u * np.exp(u) - np.expm1(u)) + u
    of_integral = np.linalg.solve(np.vander(t), logsumexp(terms, axis=0) + np.log(step * np.sqrt(rate)))

    series = chebyshev.chebfit(nodes, np.vstack([of_sum, of_integral]).T, _TABLE_ORDER - 1)
    slopes = np.pad(chebyshev.chebder(series), ((0, 1), (0, 0))) / _MAX_LOG_SHAPE
    return np.stack([series.T, slopes.T], axis=1)


def _log_coefficient(count: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The log of the series' term for `count` amounts, where the rate equals `count`."""

    def stirling_error(x: np.ndarray) -> np.ndarray:
        return np.where(x < 1e3, gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2, 1 / (12 * x))

    return np.log(np.sqrt(shape) / (2 * np.pi)) - stirling_error(count) - stirling_error(shape * count)
