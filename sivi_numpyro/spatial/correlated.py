"""A normal distribution that is given by a square root of its precision, which may be sparse."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints


class Correlated(dist.Distribution):
    """`loc + scale * x`, where the linear map `whiten` makes x standard normal.

    `whiten` also returns the log of its determinant, and may give more numbers than it takes.
    """

    pytree_data_fields = ("loc", "scale")
    pytree_aux_fields = ("whiten",)

    def __init__(self, loc: Any, scale: Any, whiten: Callable[[Array], tuple[Array, Any]]) -> None:
        self.loc, self.scale, self.whiten = loc, scale, whiten
        super().__init__(event_shape=jnp.shape(scale), validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if jnp.ndim(value) > self.event_dim:
            return jax.vmap(self.log_prob)(value)
        white, log_determinant = self.whiten((value - self.loc) / self.scale)
        constant = math.prod(self.event_shape) * math.log(2 * math.pi) / 2
        return log_determinant - jnp.sum(white**2) / 2 - jnp.sum(jnp.log(self.scale)) - constant

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        white, transpose = jax.vjp(lambda x: self.whiten(x)[0], jnp.zeros(self.event_shape))

        def one(normals: Array) -> Array:
            return jax.scipy.sparse.linalg.cg(
                lambda x: transpose(self.whiten(x)[0])[0], transpose(normals)[0]
            )[0]

        x = jax.vmap(one)(jax.random.normal(key, (math.prod(sample_shape), *white.shape)))
        return self.loc + self.scale * x.reshape(sample_shape + self.event_shape)
