"""A normal distribution that is given by a square root of its precision, which may be sparse."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.sparse.linalg import cg
from numpyro.distributions import constraints


class Correlated(dist.Distribution):
    """`loc + scale * x`, where the linear map `whiten(x, *parameters)` makes x standard normal.

    Args:
        loc, scale: They broadcast against each other. The last `event_dim` axes of `scale`, by default all,
            are the event.
        whiten: For one event. It also returns the log of its determinant, and may give more numbers than
            it takes.
        parameters: Scalars, or arrays whose axes are those of a batch.
        symmetric: Whether `whiten` is symmetric and positive definite, which makes draws quicker and closer.
    """

    pytree_data_fields = ("loc", "scale", "parameters")
    pytree_aux_fields = ("whiten", "symmetric")

    def __init__(
        self,
        loc: Any,
        scale: Any,
        whiten: Callable[..., tuple[Array, Any]],
        parameters: tuple[Any, ...] = (),
        *,
        event_dim: int | None = None,
        symmetric: bool = False,
    ) -> None:
        self.loc, self.scale, self.parameters = loc, scale, parameters
        self.whiten, self.symmetric = whiten, symmetric
        shape = jnp.broadcast_shapes(jnp.shape(loc), jnp.shape(scale))
        split = len(shape) - (jnp.ndim(scale) if event_dim is None else event_dim)
        batch_shape = jnp.broadcast_shapes(shape[:split], *map(jnp.shape, parameters))
        super().__init__(batch_shape, shape[split:], validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if jnp.shape(value)[jnp.ndim(value) - self.event_dim :] != self.event_shape:
            raise ValueError(f"The value has shape {jnp.shape(value)}, which must end in {self.event_shape}.")

        def standard(x: Array, *parameters: Any) -> Array:
            white, log_determinant = self.whiten(x, *parameters)
            return log_determinant - jnp.sum(white**2) / 2

        log_scale = jnp.sum(jnp.log(self.scale), axis=range(-self.event_dim, 0))
        constant = math.prod(self.event_shape) * math.log(2 * math.pi) / 2
        return self._over_batch(standard, (value - self.loc) / self.scale) - log_scale - constant

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(key: Array, *parameters: Any) -> Array:
            def whiten(x: Array) -> Array:
                return self.whiten(x, *parameters)[0]

            white, transpose = jax.vjp(whiten, jnp.zeros(self.event_shape))
            normals = jax.random.normal(key, white.shape)
            if self.symmetric:
                return cg(whiten, normals)[0]
            return cg(lambda x: transpose(whiten(x))[0], transpose(normals)[0])[0]

        shape = sample_shape + self.batch_shape
        parameters = (jnp.broadcast_to(x, shape).ravel() for x in self.parameters)
        x = jax.vmap(one)(jax.random.split(key, math.prod(shape)), *parameters)
        return self.loc + self.scale * x.reshape(shape + self.event_shape)

    def _over_batch(self, function: Callable[..., Array], x: Array) -> Array:
        """`function(event, *parameters)`, a scalar, for each event of `x` (..., *event_shape)."""
        shape = jnp.broadcast_shapes(x.shape[: x.ndim - self.event_dim], self.batch_shape)
        if not shape:
            return function(x, *self.parameters)
        events = jnp.broadcast_to(x, shape + self.event_shape).reshape(-1, *self.event_shape)
        parameters = (jnp.broadcast_to(one, shape).ravel() for one in self.parameters)
        return jax.vmap(function)(events, *parameters).reshape(shape)
