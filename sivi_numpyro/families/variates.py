"""Random responses and distribution functions, each written once for NumPy and for JAX.

The array library is that of `eta`. Samplers take a `numpy.random.Generator` or a `JaxGenerator`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array


class JaxGenerator:
    """The methods of `numpy.random.Generator` that the samplers use, driven by a JAX key."""

    def __init__(self, key: Array) -> None:
        self._key = key

    def _next(self) -> Array:
        self._key, key = jax.random.split(self._key)
        return key

    def random(self, size: tuple[int, ...]) -> Array:
        return jax.random.uniform(self._next(), size)

    def standard_normal(self, size: tuple[int, ...]) -> Array:
        return jax.random.normal(self._next(), size)

    def standard_gamma(self, shape: Array, size: tuple[int, ...]) -> Array:
        return jax.random.gamma(self._next(), shape, size)

    def beta(self, a: Array, b: Array) -> Array:
        return jax.random.beta(self._next(), a, b)

    def binomial(self, n: Array, p: Array) -> Array:
        return jax.random.binomial(self._next(), n, p).astype(int)

    def poisson(self, lam: Array) -> Array:
        # JAX's rejection sampler works in float32 and is visibly wrong at large rates. There a
        # Cornish-Fisher expansion is within 1e-5 of the distribution function.
        z = self.standard_normal(lam.shape)
        large = jnp.round(lam + jnp.sqrt(lam) * z + (z * z - 1) / 6).astype(int)
        return jnp.where(lam < 2000, jax.random.poisson(self._next(), jnp.minimum(lam, 2000)), large)


def libraries(eta: Any) -> tuple[Any, Any]:
    """The NumPy-like and the `scipy.special`-like module for `eta`."""
    return (jnp, jax.scipy.special) if isinstance(eta, jax.Array) else (np, scipy.special)


def exp(eta: Any) -> Any:
    return libraries(eta)[0].exp(eta)


def expit(eta: Any) -> Any:
    return libraries(eta)[1].expit(eta)


def _counts(random: Any, rate: Any) -> Any:
    # NumPy refuses rates near the largest integer.
    return random.poisson(rate.clip(max=1e18))


def _inside(values: Any, upper: bool = False) -> Any:
    """Keep draws that rounded to the edge of an open support inside it."""
    limits = np.finfo(values.dtype)
    return values.clip(limits.tiny, 1 - limits.epsneg if upper else None)


def draw_gaussian(random: Any, eta: Any, log_tau2: Any) -> Any:
    return eta + exp(log_tau2 / 2) * random.standard_normal(eta.shape)


def draw_bernoulli(random: Any, eta: Any) -> Any:
    return (random.random(eta.shape) < expit(eta)).astype(int)


def draw_binomial(random: Any, eta: Any, trials: Any) -> Any:
    return random.binomial(libraries(eta)[0].asarray(trials).astype(int), expit(eta))


def draw_poisson(random: Any, eta: Any) -> Any:
    return _counts(random, exp(eta))


def draw_negbinomial(random: Any, eta: Any, kappa: Any) -> Any:
    return _counts(random, exp(eta) * (random.standard_gamma(kappa, eta.shape) / kappa))


def draw_gamma(random: Any, eta: Any, log_alpha: Any) -> Any:
    return _inside(exp(eta - log_alpha) * random.standard_gamma(exp(log_alpha), eta.shape))


def draw_beta(random: Any, eta: Any, log_precision: Any) -> Any:
    a, b = (_inside(exp(log_precision) * expit(side)) for side in (eta, -eta))
    return _inside(random.beta(a, b), upper=True)


def _tweedie_parts(eta: Any, log_phi: Any, power: Any) -> tuple[Any, Any, Any]:
    """The Poisson rate of the number of amounts, and the gamma shape and scale of each."""
    rate = exp((2 - power) * eta - log_phi) / (2 - power)
    return rate, (2 - power) / (power - 1), (power - 1) * exp((power - 1) * eta + log_phi)


def draw_tweedie(random: Any, eta: Any, log_phi: Any, power: Any) -> Any:
    rate, shape, scale = _tweedie_parts(eta, log_phi, power)
    count = _counts(random, rate)
    return (count > 0) * scale * random.standard_gamma(shape * count.clip(min=1), eta.shape)


def draw_zero_inflated(draw_count: Callable[..., Any]) -> Callable[..., Any]:
    def draw(random: Any, eta: Any, *parameters: Any) -> Any:
        return draw_count(random, eta, *parameters[:-1]) * (random.random(eta.shape) >= expit(parameters[-1]))

    return draw


def cdf_gaussian(y: Any, eta: Any, log_tau2: Any) -> Any:
    return libraries(eta)[1].ndtr((y - eta) * exp(-log_tau2 / 2))


def cdf_binomial(y: Any, eta: Any, trials: Any = 1) -> Any:
    xp, special = libraries(eta)
    y = xp.floor(y)
    below = special.betainc(xp.maximum(trials - y, 1), xp.maximum(y, 0) + 1, expit(-eta))
    return xp.where(y >= trials, 1, below * (y >= 0))


def cdf_poisson(y: Any, eta: Any) -> Any:
    xp, special = libraries(eta)
    return special.gammaincc(xp.floor(xp.maximum(y, 0)) + 1, exp(eta)) * (y >= 0)


def cdf_negbinomial(y: Any, eta: Any, kappa: Any) -> Any:
    xp, special = libraries(eta)
    return special.betainc(kappa, xp.floor(xp.maximum(y, 0)) + 1, expit(xp.log(kappa) - eta)) * (y >= 0)


def cdf_gamma(y: Any, eta: Any, log_alpha: Any) -> Any:
    xp, special = libraries(eta)
    return special.gammainc(exp(log_alpha), xp.maximum(y, 0) * exp(log_alpha - eta))


def cdf_beta(y: Any, eta: Any, log_precision: Any) -> Any:
    xp, special = libraries(eta)
    precision = exp(log_precision)
    return special.betainc(precision * expit(eta), precision * expit(-eta), xp.clip(y, 0, 1))


def cdf_tweedie(y: Any, eta: Any, log_phi: Any, power: Any) -> Any:
    """Average the gamma distribution function over 128 counts that span the Poisson's mass."""
    xp, special = libraries(eta)
    rate, shape, scale = _tweedie_parts(eta, log_phi, power)
    stride = xp.ceil(xp.sqrt(rate) / 8).clip(min=1)
    first, amount = xp.maximum(xp.round(rate) - 64 * stride, 0), xp.maximum(y, 0) / scale

    def add(step: Any, sums: tuple[Any, Any]) -> tuple[Any, Any]:
        count = first + step * stride
        weight = exp(special.xlogy(count, rate) - rate - special.gammaln(count + 1))
        below = xp.where(count > 0, special.gammainc(shape * xp.maximum(count, 1), amount), 1)
        return sums[0] + weight * below, sums[1] + weight

    sums = (xp.zeros_like(rate * amount),) * 2
    if xp is jnp:
        sums = jax.lax.fori_loop(0, 128, add, sums)
    else:
        for step in range(128):
            sums = add(step, sums)
    return sums[0] / sums[1] * (y >= 0)


def cdf_zero_inflated(cdf_count: Callable[..., Any]) -> Callable[..., Any]:
    def cdf(y: Any, eta: Any, *parameters: Any) -> Any:
        zero = expit(parameters[-1])
        return zero * (y >= 0) + (1 - zero) * cdf_count(y, eta, *parameters[:-1])

    return cdf
