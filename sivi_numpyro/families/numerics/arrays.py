"""What lets a sampler or a distribution function be written once for NumPy and for JAX."""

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


def libraries(*arrays: Any) -> tuple[Any, Any]:
    """The NumPy-like and the `scipy.special`-like module: JAX's if any of `arrays` is."""
    in_jax = any(isinstance(array, jax.Array) for array in arrays)
    return (jnp, jax.scipy.special) if in_jax else (np, scipy.special)


def identity(x: Any) -> Any:
    return x


def exp(x: Any) -> Any:
    return libraries(x)[0].exp(x)


def log(x: Any) -> Any:
    return libraries(x)[0].log(x)


def expit(x: Any) -> Any:
    if isinstance(x, np.ndarray) and x.dtype == np.float32:
        # Five times quicker than SciPy's, which goes one number at a time.
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-x))
    return libraries(x)[1].expit(x)


def logit(x: Any) -> Any:
    return libraries(x)[1].logit(x)


def draw_counts(random: Any, rate: Any) -> Any:
    # NumPy refuses rates near the largest integer.
    return random.poisson(rate.clip(max=1e18))


def inside_support(values: Any, upper: bool = False) -> Any:
    """Keep draws that rounded to the edge of an open support inside it."""
    limits = np.finfo(values.dtype)
    return values.clip(limits.tiny, 1 - limits.epsneg if upper else None)
