"""Elementary pieces of log-densities that keep their digits in float32.

Each has closed-form derivatives, which keeps twice-differentiated programs small and quick to compile.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

Arrays = tuple[Array, ...]

# Past this |eta| the log-densities of counts are straight lines. Continuing them so avoids overflow.
LINEAR_BEYOND = 50.0

# B_2k / (2k (2k - 1)): the coefficients of 1/x, 1/x^3, ... in Stirling's series.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def _stirling(x: Array, order: int) -> tuple[Array, int, Array, Array]:
    """Move small `x` up to `z`; return (moved?, how far, z, the series' `order`-th derivative at z)."""
    shift, terms = (8, 6) if x.dtype == jnp.float64 else (4, 3)
    small = x < shift
    z = jnp.where(small, x + shift, x)
    inverse = 1 / z
    square = inverse * inverse
    *rest, total = (
        (-1) ** order * c * math.perm(2 * k + order, order) for k, c in enumerate(_STIRLING[:terms])
    )
    for coefficient in reversed(rest):
        total = total * square + coefficient
    return small, shift, z, total * inverse ** (order + 1)


@jax.custom_jvp
def gamma_remainder(x: Array) -> Array:
    """lgamma(x) - x log(x) + x: what is left of lgamma once its large terms are taken out."""
    small, shift, z, series = _stirling(x, 0)
    low = jnp.minimum(x, shift)
    rising = math.prod((low + i for i in range(1, shift)), start=low)
    factor = jnp.where(small, z**shift / rising, 1) * jax.lax.rsqrt(z)
    moved = jnp.where(small, x * jnp.log(z / x) - shift, 0)
    return series + moved + jnp.log(factor) + math.log(2 * math.pi) / 2


@jax.custom_jvp
def digamma_remainder(x: Array) -> Array:
    """digamma(x) - log(x), the derivative of `gamma_remainder`."""
    small, shift, z, series = _stirling(x, 1)
    steps = sum((1 / (x + i) for i in range(1, shift)), start=1 / x)
    return series - 0.5 / z + jnp.where(small, jnp.log(z / x) - steps, 0)


def trigamma_remainder(x: Array) -> Array:
    """trigamma(x) - 1/x, the derivative of `digamma_remainder`."""
    small, shift, z, series = _stirling(x, 2)
    steps = sum(((1 / (x + i)) ** 2 for i in range(1, shift)), start=(1 / x) ** 2)
    return series + 0.5 * (1 / z) ** 2 + jnp.where(small, steps + 1 / z - 1 / x, 0)


gamma_remainder.defjvps(lambda dx, _, x: dx * digamma_remainder(x))
digamma_remainder.defjvps(lambda dx, _, x: dx * trigamma_remainder(x))


def factorial_remainder(count: Array) -> Array:
    """log(count!) - count log(count) + count, which is 0 at 0."""
    positive = jnp.maximum(count, 1)
    return jnp.where(count > 0, gamma_remainder(positive) + jnp.log(positive), 0)


@jax.custom_jvp
def _expm1(x: Array) -> Array:
    return jnp.expm1(x)


@jax.custom_jvp
def exp_excess(x: Array) -> Array:
    """exp(x) - 1 - x."""
    return jnp.expm1(x) - x


# JAX's own rule, expm1(x) + 1, has no digits left when x is very negative.
_expm1.defjvps(lambda dx, _, x: dx * jnp.exp(x))
exp_excess.defjvps(lambda dx, _, x: dx * _expm1(x))


@jax.custom_jvp
def log_ratio(top: Array, bottom: Array, difference: Array) -> Array:
    """log(top / bottom), given `difference` = top - bottom to full relative precision."""
    return jnp.sign(difference) * jnp.log1p(jnp.abs(difference) / jnp.minimum(top, bottom))


@log_ratio.defjvp
def _log_ratio_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    return log_ratio(*primals), tangents[0] / primals[0] - tangents[1] / primals[1]


@jax.custom_jvp
def logistic_pair(x: Array) -> tuple[Array, Array]:
    """The logistic function of `x` and its complement, each to full relative precision."""
    odds = jnp.exp(-jnp.abs(x))
    larger = 1 / (1 + odds)
    smaller = odds * larger
    return jnp.where(x > 0, larger, smaller), jnp.where(x > 0, smaller, larger)


@logistic_pair.defjvp
def _logistic_pair_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    p, q = logistic_pair(*primals)
    change = p * q * tangents[0]
    return (p, q), (change, -change)


def logistic_change(successes: Array, failures: Array, log_odds: Array, step: Array) -> Array:
    """How much successes log(p) + failures log(1 - p) gains when the `log_odds` of p move by `step`."""
    # Written for the rarer outcome, whose chance keeps its digits.
    sign = jnp.where(log_odds > 0, -1, 1)
    odds, step = jnp.exp(sign * log_odds), sign * step
    rare = jnp.where(log_odds > 0, failures, successes)
    return rare * step - (successes + failures) * jnp.log1p(odds / (1 + odds) * jnp.expm1(step))
