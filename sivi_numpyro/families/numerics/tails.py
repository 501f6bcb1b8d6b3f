"""The log-odds of the gamma and beta distribution functions, accurate far into both tails.

JAX's own incomplete gamma and beta functions lack the derivatives by their shapes that a censored row needs.
Both densities are log-concave in log(x) or logit(x), so the tail that leads away from the mode is integrated
by the double-exponential rule (Takahasi and Mori, 1974). NumPy arrays go to SciPy.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sivi_numpyro.families.numerics.arrays import expit, libraries, log
from sivi_numpyro.families.numerics.special import exp_excess, gamma_remainder, logistic_change

# Stands for infinite log-odds, whose derivatives would not be finite.
CERTAIN = 1e30

# The nodes then run from 1e-10 to 150 times the tail's scale, beyond which it has no mass in float32.
_STEPS = np.linspace(-3, 5, 33)
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_LOG_WEIGHTS = np.log(_NODES * (1 + np.exp(-_STEPS)) * (_STEPS[1] - _STEPS[0]))
# Beyond these distances from the mode a log-density goes on straight, to avoid overflow.
_FAR_GAMMA, _FAR_BETA = 12, 30


def log_expit(x: Any) -> Any:
    """The log of the probability whose log-odds are `x`."""
    return -libraries(x)[0].logaddexp(0, -x)


def log_complement(log_chance: Any) -> Any:
    """log(1 - exp(log_chance))."""
    xp = libraries(log_chance)[0]
    return xp.log(-xp.expm1(xp.minimum(log_chance, -1e-15)))


def gamma_logit(shape: Any, log_x: Any) -> Any:
    """logit P(G <= x), for G ~ Gamma(shape, 1)."""
    xp, special = libraries(shape, log_x)
    if xp is np:
        return log(special.gammainc(shape, np.exp(log_x))) - log(special.gammaincc(shape, np.exp(log_x)))

    def log_density(v: Array) -> Array:
        inner = jnp.minimum(v, _FAR_GAMMA)
        return -shape * exp_excess(inner) - (v - inner) - gamma_remainder(shape)

    v = log_x - jnp.log(shape)
    x = shape * jnp.exp(jnp.minimum(v, _FAR_GAMMA))
    return _logit(log_density, v, jnp.abs(x - shape) + jnp.sqrt(x))


def beta_logit(a: Any, b: Any, logit_x: Any) -> Any:
    """logit P(B <= x), for B ~ Beta(a, b)."""
    xp, special = libraries(a, b, logit_x)
    if xp is np:
        return log(special.betainc(a, b, expit(logit_x))) - log(special.betainc(b, a, expit(-logit_x)))
    a, b = jnp.asarray(a, float), jnp.asarray(b, float)
    mode, peak = jnp.log(a) - jnp.log(b), gamma_remainder(a + b) - gamma_remainder(a) - gamma_remainder(b)

    def log_density(v: Array) -> Array:
        inner = jnp.clip(v, -_FAR_BETA, _FAR_BETA)
        return peak + logistic_change(a, b, mode, inner) + jnp.where(v < 0, a, -b) * (v - inner)

    p, q = expit(jnp.asarray(logit_x)), expit(-jnp.asarray(logit_x))
    return _logit(log_density, logit_x - mode, jnp.abs(a * q - b * p) + jnp.sqrt((a + b) * p * q))


def _logit(log_density: Callable[[Array], Array], v: Array, rate: Array) -> Array:
    """logit P(V <= v), for a density with its mode at 0 that decays from `v` over about 1 / `rate`."""
    # The integral does not depend on the nodes' spacing, so that needs no derivatives.
    side, rate, along = jnp.where(v > 0, 1.0, -1.0), jax.lax.stop_gradient(rate), (-1,) + (1,) * rate.ndim
    terms = log_density(v + side / rate * _NODES.reshape(along)) + _LOG_WEIGHTS.reshape(along)
    tail = jax.nn.logsumexp(terms, axis=0) - jnp.log(rate)
    return side * (log_complement(tail) - tail)
