"""Log-densities of the response `y` given the linear predictor `eta`, accurate in float32.

Textbook forms subtract terms of size y log(y) to leave a result of size log(y). Here each density is its
value at a perfect fit less half the deviance, so that nothing large cancels (Loader, 2000, "Fast and
accurate computation of binomial probabilities"). All arguments are floating-point and broadcast together.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sivi_numpyro.families.special import (
    digamma_remainder,
    exp_excess,
    factorial_remainder,
    gamma_remainder,
    log_ratio,
    logistic_pair,
    trigamma_remainder,
)

Arrays = tuple[Array, ...]

# Past this |eta| the binomial log-densities are straight lines. Continuing them so avoids overflow.
_LINEAR_BEYOND = 50.0


def gaussian(y: Array, eta: Array, log_tau2: Array) -> Array:
    return -0.5 * ((y - eta) ** 2 * jnp.exp(-log_tau2) + (log_tau2 + math.log(2 * math.pi)))


def gamma(y: Array, eta: Array, log_alpha: Array) -> Array:
    alpha, log_y = jnp.exp(log_alpha), jnp.log(y)
    return -alpha * exp_excess(log_y - eta) - gamma_remainder(alpha) - log_y


def beta(y: Array, eta: Array, log_precision: Array) -> Array:
    # A nearer limit than elsewhere, because second derivatives hold 1 / mean^2.
    inner = jnp.clip(eta, -30, 30)
    precision, (p, q) = jnp.exp(log_precision), logistic_pair(inner)
    residual = y * q - (1 - y) * p
    fit = p * log_ratio(y, p, residual) + q * log_ratio(1 - y, q, -residual)
    peak = gamma_remainder(precision) - gamma_remainder(p * precision) - gamma_remainder(q * precision)
    return precision * fit + peak - jnp.log(y * (1 - y)) - jnp.abs(eta - inner)


@jax.custom_jvp
def poisson(y: Array, eta: Array) -> Array:
    positive = jnp.maximum(y, 1)
    excess = exp_excess(eta - jnp.log(positive))
    return -jnp.where(y > 0, positive * excess, jnp.exp(eta)) - factorial_remainder(y)


@poisson.defjvp
def _poisson_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    y, eta = primals
    return poisson(y, eta), (y - jnp.exp(eta)) * tangents[1]


@jax.custom_jvp
def bernoulli(y: Array, eta: Array) -> Array:
    return jnp.minimum((2 * y - 1) * eta, 0) - jnp.log1p(jnp.exp(-jnp.abs(eta)))


@bernoulli.defjvp
def _bernoulli_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    y, eta = primals
    p, q = logistic_pair(eta)
    return bernoulli(y, eta), jnp.where(y > 0, q, -p) * tangents[1]


@jax.custom_jvp
def binomial(y: Array, eta: Array, trials: Array) -> Array:
    inner = jnp.clip(eta, -_LINEAR_BEYOND, _LINEAR_BEYOND)
    failures, (p, q) = trials - y, logistic_pair(inner)
    residual = y * q - failures * p
    fit = jnp.where(y > 0, y * log_ratio(trials * p, y, -residual), 0)
    fit += jnp.where(failures > 0, failures * log_ratio(trials * q, failures, residual), 0)
    peak = factorial_remainder(trials) - factorial_remainder(y) - factorial_remainder(failures)
    return fit + peak + residual * (eta - inner)


@binomial.defjvp
def _binomial_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    y, eta, trials = primals
    p, q = logistic_pair(eta)
    return binomial(y, eta, trials), (y * q - (trials - y) * p) * tangents[1]


def _negbinomial_terms(y: Array, eta: Array, kappa: Array) -> Arrays:
    """Return the clipped eta, the mean, (y - mean) / (mean + kappa), and the log of one plus that."""
    inner = jnp.clip(eta, -_LINEAR_BEYOND, _LINEAR_BEYOND)
    mean = jnp.exp(inner)
    return inner, mean, (y - mean) / (mean + kappa), log_ratio(y + kappa, mean + kappa, y - mean)


@jax.custom_jvp
def negbinomial(y: Array, eta: Array, kappa: Array) -> Array:
    inner, mean, residual, log_gain = _negbinomial_terms(y, eta, kappa)
    expected = (y + kappa) * (mean / (mean + kappa))
    fit = kappa * log_gain + jnp.where(y > 0, y * log_ratio(expected, y, -kappa * residual), 0)
    peak = gamma_remainder(y + kappa) - gamma_remainder(kappa) - factorial_remainder(y)
    return fit + peak + kappa * residual * (eta - inner)


@jax.custom_jvp
def _negbinomial_slopes(y: Array, eta: Array, kappa: Array) -> Arrays:
    """The derivatives of `negbinomial` by eta and by kappa."""
    inner, _, residual, log_gain = _negbinomial_terms(y, eta, kappa)
    peak = digamma_remainder(y + kappa) - digamma_remainder(kappa)
    return kappa * residual, peak + (log_gain - residual) - jnp.maximum(eta - inner, 0)


@negbinomial.defjvp
def _negbinomial_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    by_eta, by_kappa = _negbinomial_slopes(*primals)
    return negbinomial(*primals), by_eta * tangents[1] + by_kappa * tangents[2]


@_negbinomial_slopes.defjvp
def _negbinomial_slopes_jvp(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    (y, eta, kappa), (_, d_eta, d_kappa) = primals, tangents
    _, mean, residual, _ = _negbinomial_terms(y, eta, kappa)
    share = mean / (mean + kappa)
    eta_eta = -(y + kappa) * share * (kappa / (mean + kappa))
    eta_kappa = residual * share
    kappa_kappa = trigamma_remainder(y + kappa) - trigamma_remainder(kappa) + residual**2 / (y + kappa)
    changes = eta_eta * d_eta + eta_kappa * d_kappa, eta_kappa * d_eta + kappa_kappa * d_kappa
    return _negbinomial_slopes(*primals), changes


def zero_inflated(count_density: Callable[..., Array]) -> Callable[..., Array]:
    """Mix `count_density` with extra zeros, whose log-odds become the last argument."""

    def density(y: Array, eta: Array, *parameters: Array) -> Array:
        *rest, logit_zero = parameters
        counted = count_density(y, eta, *rest)
        return jnp.where(y > 0, counted, jnp.logaddexp(logit_zero, counted)) - jax.nn.softplus(logit_zero)

    return density


def tweedie(y: Array, eta: Array, log_phi: Array, power: Array) -> Array:
    """A Poisson number of gamma amounts, with mean exp(eta) and variance phi mean^power."""
    shape = (2 - power) / (power - 1)
    log_y = jnp.log(jnp.where(y > 0, y, 1))
    log_unit = -log_phi - jnp.log(2 - power)
    log_rate, gap = (2 - power) * log_y + log_unit, eta - log_y
    misfit = exp_excess((2 - power) * gap) + shape * exp_excess((1 - power) * jnp.where(y > 0, gap, 0))
    positive = _tweedie_peak(log_rate, shape) - log_y - jnp.exp(log_rate) * misfit
    return jnp.where(y > 0, positive, -jnp.exp((2 - power) * eta + log_unit))


def _tweedie_peak(log_rate: Array, shape: Array) -> Array:
    """log(y times the density) at mean = y: a sum over the number of amounts, whose mean is exp(log_rate).

    Below a rate of 12 the first 36 terms are summed, with coefficients that all rows share. Above it the
    terms vary slowly enough for the sum to equal an integral, which three Gauss-Hermite nodes give.
    """
    switch = math.log(12)
    few = log_rate < switch
    low, rate = jnp.where(few, log_rate, switch), jnp.exp(jnp.where(few, switch, log_rate))
    along = (-1,) + (1,) * jnp.ndim(log_rate)

    j = np.arange(1.0, 37).reshape(along)
    coefficients = j * np.log(j) - j - np.log(j).cumsum(0) - gamma_remainder(shape * j)
    deviances = (jnp.exp(low) - j) - j * (low - np.log(j))
    series = jax.nn.logsumexp(coefficients - (1 + shape) * deviances, axis=0)

    # With x = count / rate and s^2 / 2 = x log(x) - x + 1, the integrand is Gaussian in s times `slow`.
    variance = 1 / ((1 + shape) * rate)
    s = np.reshape([-(3**0.5), 0, 3**0.5], along) * jnp.sqrt(variance)
    x = 1 + s * (1 + s * (1 / 6 + s * (-1 / 72 + s / 270)))
    x_slope = 1 + s * (1 / 3 + s * (-1 / 24 + s * (2 / 135 - s * 23 / 3456)))
    slow = jnp.exp(-gamma_remainder(rate * x) - gamma_remainder(shape * rate * x)) * x_slope / x
    average = jnp.sum(np.reshape([1 / 6, 2 / 3, 1 / 6], along) * slow, axis=0)

    # As the power nears 1 the sum ripples about the integral. Poisson summation gives the first harmonic.
    angle = 2 * math.pi / jnp.maximum(1 + shape, 4)
    ripple = 2 * jnp.exp((jnp.cos(angle) - 1) / variance) * jnp.cos(jnp.sin(angle) / variance + angle / 2)
    average *= 1 + jnp.where(shape > 3, ripple, 0)
    return jnp.where(few, series, jnp.log(average * jnp.sqrt(2 * math.pi * variance)))
