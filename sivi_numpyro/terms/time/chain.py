"""Gaussian Markov chains that lie end to end along the first axis of a term's coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import coo_array

# A linear map that makes its argument standard normal, and also returns the log of its determinant.
Whiten = Callable[[Array], tuple[Array, Any]]


class Chain(NamedTuple):
    """x[t] = kept[t] x[t - 1] + sqrt(variance[t]) noise[t]. Nothing is kept where a chain `begins`.

    All have shape (m,).
    """

    kept: Any
    variance: Any
    begins: np.ndarray

    def whiten(self, then: Whiten | None = None) -> Whiten:
        """For x of shape (m, ...). `then` whitens the noise along its other axes."""

        def whiten(x: Array) -> tuple[Array, Any]:
            kept, variance = (one.reshape(-1, *[1] * (x.ndim - 1)) for one in (self.kept, self.variance))
            earlier = jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])
            noise = (x - kept * earlier) / jnp.sqrt(variance)
            white, log_determinant = then(noise) if then else (noise, 0)
            return white, log_determinant - x.size // len(x) * jnp.log(variance).sum() / 2

        return whiten

    def precision(self) -> coo_array:
        """The tridiagonal precision (m, m), in NumPy. Its pattern does not depend on what is kept."""
        every, linked = np.arange(len(self.begins)), np.flatnonzero(~self.begins)
        diagonal = 1 / self.variance + np.append((self.kept**2 / self.variance)[1:], 0)
        beside = -(self.kept / self.variance)[linked]
        rows, columns = np.r_[every, linked, linked - 1], np.r_[every, linked - 1, linked]
        return coo_array((np.r_[diagonal, beside, beside], (rows, columns)))
