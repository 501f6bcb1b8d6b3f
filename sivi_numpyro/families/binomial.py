"""Successes in one trial or in many."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import betainc, betaincinv, ndtr, polygamma, roots_hermitenorm

from sivi_numpyro.families.base import Family, SiteValues
from sivi_numpyro.families.beta import Beta
from sivi_numpyro.families.counts import NegativeBinomial
from sivi_numpyro.families.numerics.arrays import exp, expit, libraries
from sivi_numpyro.families.numerics.elementwise import elementwise
from sivi_numpyro.families.numerics.special import (
    LINEAR_BEYOND,
    Arrays,
    factorial_remainder,
    log_ratio,
    logistic_change,
    logistic_pair,
)
from sivi_numpyro.families.numerics.tails import CERTAIN, beta_logit
from sivi_numpyro.families.values import BINARY, COUNTS

# A beta-binomial's distribution function sums this many masses in every row. Beyond, it takes quadrature.
MOST_MASSES = 200
# Noise with a larger sd on the logit scale would overflow float32, and leaves the outcome a coin's toss.
_WIDEST_NOISE = 7.0


class Binomial(Family):
    name, link, values = "binomial", "logit", COUNTS
    has_trials, has_dispersion, overdispersion_advice = True, False, "the betabinomial family or a nugget"

    def log_density(self, y: Array, eta: Array, trials: Array) -> Array:
        return _binomial(y, eta, trials)

    def log_density_change(self, y: Array, eta: Array, step: Array, *extra: Array) -> Array:
        (trials,) = extra
        return logistic_change(y, trials - y, eta, step)

    def cumulative_logit(self, y: Any, eta: Any, trials: Any = 1) -> Any:
        xp = libraries(eta)[0]
        return xp.where(y < trials, beta_logit(xp.maximum(trials - y, 1), y + 1, -eta), CERTAIN)

    def sampler(self, random: Any, eta: Any, trials: Any) -> Any:
        return random.binomial(libraries(eta)[0].asarray(trials).astype(int), expit(eta))

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return 1 / (self.slope(mean) * trials)

    def nugget_obstacle(self, trials: np.ndarray) -> str:
        return "one trial a site says nothing about it" if trials.max() <= 1 else ""


class Bernoulli(Binomial):
    name, values = "bernoulli", BINARY
    has_trials, overdispersion_advice = False, ""

    def log_density(self, y: Array, eta: Array, trials: Any = 1) -> Array:
        return _bernoulli(y, eta)

    def log_density_change(self, y: Array, eta: Array, step: Array, *extra: Array) -> Array:
        return logistic_change(y, 1 - y, eta, step)

    def noisy_log_density(self, y: Array, eta: Array, spread: Array, sites: SiteValues) -> Array:
        return elementwise(_logistic_normal, [(2 * y - 1) * eta, spread])[0]

    def sampler(self, random: Any, eta: Any, trials: Any = 1) -> Any:
        return (random.random(eta.shape) < expit(eta)).astype(int)


class BetaBinomial(Family):
    """A binomial count whose chance of success is drawn from the beta family."""

    name, link, values = "betabinomial", "logit", COUNTS
    parameters, has_trials = Beta.parameters, True

    def log_density(self, y: Array, eta: Array, log_precision: Array, trials: Array) -> Array:
        # Successes and failures are two negative binomial counts, given their sum.
        count, inner = NegativeBinomial().log_density, jnp.clip(eta, -30, 30)
        precision, (p, q) = jnp.exp(log_precision), logistic_pair(inner)
        total = jnp.maximum(trials, 1)
        both = count(y, jnp.log(total * p), precision * p)
        both += count(trials - y, jnp.log(total * q), precision * q)
        beyond = jnp.abs(eta - inner) * jnp.where(eta < 0, y > 0, y < trials)
        return both - count(trials, jnp.log(total), precision) - beyond

    def cumulative_logit(self, y: Array, eta: Array, log_precision: Array, trials: Array) -> Array:
        """In JAX, for up to `MOST_MASSES` trials. A sum of fixed length can be differentiated."""
        a, b = (exp(log_precision) * expit(jnp.clip(side, -30, 30)) for side in (eta, -eta))
        count = np.arange(MOST_MASSES + 1.0).reshape((-1,) + (1,) * jnp.ndim(y + a + trials))
        steps = _next_mass(count, a, b, trials)
        logs = jnp.cumsum(steps, axis=0) - steps
        sides = count <= y, (count > y) & (count <= trials)
        below, above = (jax.nn.logsumexp(jnp.where(side, logs, -CERTAIN), axis=0) for side in sides)
        return below - above

    def cumulative(self, y: Any, eta: Any, *extra: Any) -> Any:
        """Add up the masses from zero, each from the one before. In NumPy, large counts take quadrature."""
        log_precision, trials = extra
        xp, special = libraries(eta)
        a, b = (exp(log_precision) * expit(xp.clip(side, -60, 60)) for side in (eta, -eta))
        is_large = (y > MOST_MASSES) & (y < trials) & (xp is np)
        last = xp.where((y < trials) & ~is_large, xp.floor(y), -1)

        def add(count: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
            below, log_mass = state
            step = _next_mass(count, a, b, trials)
            return below + xp.where(count <= last, exp(log_mass), 0), log_mass + step

        zero = xp.zeros_like(a * last)
        state = zero, zero + special.betaln(a, b + trials) - special.betaln(a, b)
        steps = xp.max(last, initial=-1).astype(int) + 1
        if xp is jnp:
            state = jax.lax.fori_loop(0, steps, add, state)
        else:
            for count in range(steps):
                state = add(count, state)
        below = xp.where(y >= trials, 1, xp.minimum(state[0], 1))
        if xp is np and np.any(is_large):
            is_large, a, b, y, trials = np.broadcast_arrays(is_large, a, b, np.floor(y), trials)
            below[is_large] = _beta_below_beta(*(one[is_large] for one in (a, b, y + 1, trials - y)))
        return below

    def sampler(self, random: Any, eta: Any, log_precision: Any, trials: Any) -> Any:
        chance = Beta().sampler(random, eta, log_precision)
        return random.binomial(libraries(eta)[0].asarray(trials).astype(int), chance)

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return (1 + (trials - 1) / (1 + exp(sites["log_precision"]))) / (self.slope(mean) * trials)

    def nugget_obstacle(self, trials: np.ndarray) -> str:
        return Binomial().nugget_obstacle(trials)


def _logistic_normal(arrays: list[Array]) -> tuple[Array, Array]:
    """log E expit(a + s z), by fixed Gauss-Hermite nodes, which cost half as much as adaptive ones.

        E expit(a + s z) = exp(a + s^2 / 2) E expit(-a - s^2 + s z)

    takes a rare outcome, whose mass lies beyond the nodes, to a common one. The error is under 0.001 for
    a spread up to 2, and 0.012 at 3.
    """
    odds, spread = arrays[0], jnp.where(arrays[1] > _WIDEST_NOISE, _WIDEST_NOISE, arrays[1])
    tilt = odds + spread**2 / 2
    tilt = jnp.where(tilt < 0, tilt, 0)
    against, chance = jnp.exp(2 * tilt - odds), 0.0
    for node, weight in np.transpose(roots_hermitenorm(10))[5:].tolist():
        growth = jnp.exp(node * spread)
        chance += weight * (1 / (1 + against * growth) + growth / (growth + against))
    return jnp.log(chance / math.sqrt(2 * math.pi)) + tilt, odds


def _next_mass(count: Any, a: Any, b: Any, trials: Any) -> Any:
    """log P(count + 1) - log P(count) in the beta-binomial distribution."""
    xp = libraries(a)[0]
    left = xp.maximum(trials - count, 1)
    return xp.log(left * (count + a) / (count + 1)) - xp.log(left - 1 + b)


def _beta_below_beta(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """P(U < V) for U ~ Beta(a, b) and V ~ Beta(c, d), all of shape (n,).

    At most y of n trials succeed if their chance U is below the order statistic V ~ Beta(y + 1, n - y). The
    wider one's distribution function is smooth over the narrower, and is averaged by Gauss-Hermite.
    """
    nodes, weights = roots_hermitenorm(20)
    is_narrow = polygamma(1, a) + polygamma(1, b) < polygamma(1, c) + polygamma(1, d)
    narrow, wide = np.where(is_narrow, [[a, b], [c, d]], [[c, d], [a, b]])[..., None]
    chance = betainc(*wide, betaincinv(*narrow, ndtr(nodes))) @ weights / weights.sum()
    return np.where(is_narrow, 1 - chance, chance)


@jax.custom_jvp
def _bernoulli(y: Array, eta: Array) -> Array:
    return jnp.minimum((2 * y - 1) * eta, 0) - jnp.log1p(jnp.exp(-jnp.abs(eta)))


@_bernoulli.defjvp
def _bernoulli_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    y, eta = primals
    p, q = logistic_pair(eta)
    return _bernoulli(y, eta), jnp.where(y > 0, q, -p) * tangents[1]


@jax.custom_jvp
def _binomial(y: Array, eta: Array, trials: Array) -> Array:
    inner = jnp.clip(eta, -LINEAR_BEYOND, LINEAR_BEYOND)
    failures, (p, q) = trials - y, logistic_pair(inner)
    residual = y * q - failures * p
    fit = jnp.where(y > 0, y * log_ratio(trials * p, y, -residual), 0)
    fit += jnp.where(failures > 0, failures * log_ratio(trials * q, failures, residual), 0)
    peak = factorial_remainder(trials) - factorial_remainder(y) - factorial_remainder(failures)
    return fit + peak + residual * (eta - inner)


@_binomial.defjvp
def _binomial_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    y, eta, trials = primals
    p, q = logistic_pair(eta)
    return _binomial(y, eta, trials), (y * q - (trials - y) * p) * tangents[1]
