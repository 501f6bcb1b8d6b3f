"""Square roots of a covariance behind one interface, and the Gaussian that they define.

Everything here is a pytree, and works on NumPy arrays as on JAX's.
"""

from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from sivi_numpyro.target.tracing import array_module


class Factor(Protocol):
    """An invertible matrix S (D, D), which gives S z the covariance S S'. Arrays are (..., D)."""

    def stretch(self, z: Any) -> Any:
        """S z: a draw, for standard normal z."""

    def pull_back(self, gradient: Any) -> Any:
        """S' gradient: a gradient with respect to S z, as one with respect to z."""

    def whiten(self, offset: Any) -> Any:
        """The z for which S z is `offset`."""

    @property
    def log_det(self) -> Any:
        """log |det S|."""


class Gaussian(NamedTuple):
    """theta = loc + S z, for standard normal z and the factor S in `scale`."""

    loc: Any
    scale: Any

    @classmethod
    def of(cls, draws: Any) -> "Gaussian":
        """With the moments of `draws` (S, D). Correlations are left out where they would be mostly noise."""
        xp, (count, size), offsets = array_module(draws), draws.shape, draws - draws.mean(0)
        if count < 20 * size:
            return cls(draws.mean(0), Diagonal(draws.std(0)))
        return cls(draws.mean(0), factor_of(xp.linalg.qr(offsets, mode="r").T / count**0.5))

    def transform(self, z: Any) -> Any:
        return self.loc + self.scale.stretch(z)

    @property
    def log_det(self) -> Any:
        return self.scale.log_det

    def growth(self, z: Any) -> Any:
        """By how much the map's log-determinant at z exceeds `log_det`: only a `Conditional`'s varies."""
        return 0.0


class Diagonal(NamedTuple):
    """S = diag(array). The methods beyond `Factor`'s are those of `Dense`, which explains them."""

    array: Any

    def stretch(self, z: Any) -> Any:
        return z * self.array

    def pull_back(self, gradient: Any) -> Any:
        return gradient * self.array

    def whiten(self, offset: Any) -> Any:
        return offset / self.array

    @property
    def log_det(self) -> Any:
        return array_module(self).log(self.array).sum()

    def sds(self) -> tuple[np.ndarray, np.ndarray]:
        return abs(self.array), abs(self.array)

    def fixed_draws(self) -> np.ndarray:
        return _antithetic_draws(len(self.array), uncorrelated=False)

    def cross_moment(self, a: Any, b: Any) -> Any:
        return (a * b).mean(0)

    def principal_axes(self, precision: Any) -> tuple[Any, "Diagonal"]:
        return precision, self._identity()

    def rescaled(self, axes: "Diagonal", factors: Any) -> "Diagonal":
        return Diagonal(self.array * factors)

    def triangular(self, errors: Any, first: Any = ()) -> tuple["Diagonal", "Diagonal"]:
        return self, self._identity()

    def _identity(self) -> "Diagonal":
        return Diagonal(np.ones(self.array.shape, self.array.dtype))


class Dense(NamedTuple):
    """S = array (D, D), which need not be triangular, so its log-determinant is carried along."""

    array: Any
    log_det: Any

    def stretch(self, z: Any) -> Any:
        return matmul(z, self.array.T)

    def pull_back(self, gradient: Any) -> Any:
        return matmul(gradient, self.array)

    def whiten(self, offset: Any) -> Any:
        columns = offset.reshape(-1, offset.shape[-1]).T
        return array_module((self, offset)).linalg.solve(self.array, columns).T.reshape(offset.shape)

    def sds(self) -> tuple[np.ndarray, np.ndarray]:
        """Each latent's sd (D,), and its sd given all the others."""
        marginal = np.linalg.norm(self.array, axis=1)
        return marginal, marginal / np.linalg.norm(np.linalg.inv(self.array / marginal[:, None]), axis=0)

    def fixed_draws(self) -> np.ndarray:
        """Antithetic draws (S, D) of z, over which the quadratics that S can follow average exactly."""
        return _antithetic_draws(len(self.array), uncorrelated=True)

    def cross_moment(self, a: Any, b: Any) -> Any:
        """The symmetric part of the mean of a b' over rows (S, D), in the shape of `array`."""
        cross = matmul(a.T, b) / len(a)
        return (cross + cross.T) / 2

    def principal_axes(self, precision: Any) -> tuple[Any, "Dense"]:
        """The eigenvalues (D,) of such a moment, and the rotation from its eigenvectors to z."""
        values, vectors = array_module(precision).linalg.eigh(precision)
        return values, Dense(vectors, np.zeros((), values.dtype))

    def rescaled(self, axes: "Dense", factors: Any) -> "Dense":
        """Wider by `factors` (D,) along those axes."""
        # A symmetric update leaves each fixed draw near its old place, so that ELBOs stay comparable.
        array = matmul(self.array, matmul(axes.array * factors, axes.array.T))
        return Dense(array, self.log_det + array_module(factors).log(factors).sum())

    def triangular(self, errors: Any, first: Any = ()) -> tuple["Dense", "Dense"]:
        """A Cholesky factor of the same covariance, and the rotation from its z to this one's.

        It begins with the positions `first`, and goes on by the latents' parts in whitened `errors` (S, D).
        """
        xp = array_module((self, errors))
        parts = (self.stretch(errors) ** 2).mean(0) / (self.array**2).sum(1)
        rank = np.full(len(parts), len(first))
        rank[list(first)] = np.arange(len(first))
        order = xp.lexsort((-parts, rank))
        turn = xp.linalg.qr(self.array[order].T)[0][:, xp.argsort(order)]
        return Dense(matmul(self.array, turn), self.log_det), Dense(turn, 0.0)


def factor_of(array: Any, log_det: Any = None) -> Diagonal | Dense:
    """The factor that a vector (D,) or a matrix (D, D) stands for."""
    if array.ndim == 1:
        return Diagonal(array)
    return Dense(array, array_module(array).linalg.slogdet(array)[1] if log_det is None else log_det)


def matmul(a: Any, b: Any) -> Any:
    """A product at full precision, which accelerators do not give by default."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision="highest")


@lru_cache(maxsize=2)
def _antithetic_draws(size: int, uncorrelated: bool) -> np.ndarray:
    pairs = max(64, 2 * size if size <= 512 else size) if uncorrelated else 32
    z = np.random.default_rng(0).standard_normal((pairs, size))
    if uncorrelated:
        orthogonal, triangle = np.linalg.qr(z)
        z = orthogonal * np.sign(np.diag(triangle))
    z = z / np.sqrt(np.mean(z**2, axis=0))
    return np.concatenate([z, -z])
