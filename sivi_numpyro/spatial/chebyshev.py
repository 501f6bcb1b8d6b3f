"""Tabulated functions of one parameter, which JAX compiles and differentiates in a few operations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def chebyshev(series: np.ndarray, x: Any, bounds: tuple[float, float]) -> Any:
    """The Chebyshev `series` (degree, k) over `bounds` at `x` (...), shape (..., k); constant beyond them."""
    return (chebyshev_polynomials(len(series), x, bounds)[..., None] * series).sum(axis=-2)


def chebyshev_polynomials(count: int, x: Any, bounds: tuple[float, float]) -> Any:
    """The first `count` of them at `x` (...), shape (..., count)."""
    xp: Any = jnp if isinstance(x, jax.Array) else np
    # Just inside the ends, where the arc cosine has no derivative.
    angle = xp.arccos(xp.clip((2 * x - sum(bounds)) / (bounds[1] - bounds[0]), -0.9999, 0.9999))
    return xp.cos(angle[..., None] * np.arange(count))
