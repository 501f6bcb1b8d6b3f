"""Link functions, in NumPy or JAX as their argument is."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from sivi_numpyro.families.numerics.arrays import exp, expit, identity, libraries, log, logit

Function = Callable[[Any], Any]


class Link(NamedTuple):
    """A link function.

    Attributes:
        apply, inverse: From the mean to the linear predictor, and back.
        slope: The derivative of `inverse`, as a function of the mean.
        log_odds: For the link of a probability, `logit(inverse(eta))`, accurate far into both tails.
    """

    apply: Function
    inverse: Function
    slope: Function
    log_odds: Function | None = None


def _with_derivatives(expansion: Callable[[Any], tuple[Any, Any, Any]]) -> Function:
    """The function whose value and first two derivatives `expansion` returns. Automatic ones would cancel."""
    value, slope = jax.custom_jvp(lambda x: expansion(x)[0]), jax.custom_jvp(lambda x: expansion(x)[1])
    value.defjvps(lambda dx, _, x: dx * slope(x))
    slope.defjvps(lambda dx, _, x: dx * expansion(x)[2])
    return lambda x: value(x) if isinstance(x, jax.Array) else expansion(x)[0]


@_with_derivatives
def cloglog_log_odds(eta: Any) -> tuple[Any, Any, Any]:
    """log(exp(rate) - 1) with rate = exp(eta). Above eta = 30 it goes on straight, to avoid overflow."""
    xp = libraries(eta)[0]
    inner = xp.minimum(eta, 30)
    rate = xp.exp(inner)
    small, large = xp.minimum(rate, 0.03), xp.maximum(rate, 0.03)
    chance, square = -xp.expm1(-large), small * small
    by_series = (
        eta + small / 2 + square * (1 / 24 - square / 2880),
        1 + small / 2 + square * (1 / 12 - square / 720),
        small / 2 + square * (1 / 6 - square / 180),
    )
    slope = large / chance
    closed = (
        large + xp.log(chance) + slope * (eta - inner),
        slope,
        slope * (1 - slope * xp.exp(-large)) * (eta <= 30),
    )
    value, first, second = (xp.where(rate < 0.03, *pair) for pair in zip(by_series, closed, strict=True))
    return value, first, second


@_with_derivatives
def probit_log_odds(eta: Any) -> tuple[Any, Any, Any]:
    """From the normal's hazard at |eta|, which far out is |eta| plus Laplace's continued fraction."""
    xp, special = libraries(eta)
    sign = xp.where(eta < 0, -xp.ones_like(eta), 1)
    size = sign * eta
    near, far = xp.minimum(size, 4), xp.maximum(size, 4)
    fraction = 0
    for depth in range(10 if size.dtype == np.float32 else 36, 0, -1):
        fraction = depth / (far + fraction)
    near_hazard = math.sqrt(2 / math.pi) * xp.exp(-near * near / 2) / special.erfc(near / math.sqrt(2))
    excess = xp.where(size < 4, near_hazard - near, fraction)
    hazard = size + excess
    log_tail = -size * size / 2 - xp.log(hazard * math.sqrt(2 * math.pi))
    tail = xp.exp(log_tail)
    slope = hazard / (1 - tail)
    return sign * (xp.log1p(-tail) - log_tail), slope, sign * slope * (excess - slope * tail)


def _cloglog(mean: Any) -> Any:
    return log(-libraries(mean)[0].log1p(-mean))


def _inverse_cloglog(eta: Any) -> Any:
    xp = libraries(eta)[0]
    return -xp.expm1(-xp.exp(xp.minimum(eta, 30)))


def _probit(mean: Any) -> Any:
    return libraries(mean)[1].ndtri(mean)


LINKS = {
    "identity": Link(identity, identity, lambda mean: 1.0),
    "log": Link(log, exp, identity),
    "logit": Link(logit, expit, lambda mean: mean * (1 - mean), identity),
    "cloglog": Link(
        _cloglog,
        _inverse_cloglog,
        lambda mean: -libraries(mean)[1].xlog1py(1 - mean, -mean),
        cloglog_log_odds,
    ),
    "probit": Link(
        _probit,
        lambda eta: libraries(eta)[1].ndtr(eta),
        lambda mean: exp(-(_probit(mean) ** 2) / 2) / math.sqrt(2 * math.pi),
        probit_log_odds,
    ),
}
