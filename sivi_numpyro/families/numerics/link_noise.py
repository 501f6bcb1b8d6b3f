"""A response whose linear predictor carries Gaussian noise of its own, integrated out by quadrature."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.numerics.elementwise import elementwise


class NoisyResponse(dist.Distribution):
    """The family's distribution at `eta + spread * z`, averaged over a standard normal z.

    This stands in for one latent variable per row.

    Args:
        weights: Multiply the log-density given z.
        counted: Multiplies the result. For weights of 0 and 1 that is the same, and allows closed forms.
        nodes: Of the adaptive Gauss-Hermite rule.
    """

    pytree_data_fields = ("eta", "spread", "sites", "trials", "weights", "counted")
    pytree_aux_fields = ("family", "nodes")

    def __init__(
        self,
        family: Family,
        eta: Any,
        spread: Any,
        sites: Mapping[str, Any],
        trials: Any,
        weights: Any = None,
        *,
        counted: Any = 1,
        nodes: int = 11,
    ) -> None:
        self.family, self.eta, self.spread, self.nodes = family, eta, spread, nodes
        self.sites, self.trials, self.weights, self.counted = dict(sites), trials, weights, counted
        super().__init__(batch_shape=jnp.shape(eta), validate_args=False)

    @property
    def support(self) -> Any:
        return self._given(0.0).support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        noise_key, key = jax.random.split(key)
        return self._given(jax.random.normal(noise_key, sample_shape + self.batch_shape)).sample(key)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        known = None
        if self.weights is None:
            known = self.family.noisy_log_density(value, self.eta, self.spread, self.sites)
        if known is None:
            fields = self.eta, self.spread, self.sites, self.trials, self.weights
            rest, mode = _beside_the_mode(self.family, self.nodes, value, *fields)
            known = self._given(jax.lax.stop_gradient(mode)).log_prob(value) + rest
        return self.counted * known

    def noise_given(self, value: Any, normals: Array) -> tuple[Array, Array]:
        """Draws of z given `value`, made from standard `normals`, and their sd.

        They have the right mean, variance and, to first order, skewness.
        """
        _, z, terms = self._terms(value)
        shares = jax.nn.softmax(terms, axis=0)
        mean = (shares * z).sum(axis=0)
        variance, third = ((shares * (z - mean) ** power).sum(axis=0) for power in (2, 3))
        bend = jnp.clip(third / (6 * variance**1.5 + 1e-30), -0.15, 0.15)
        skewed = (normals + bend * (normals**2 - 1)) * jax.lax.rsqrt(1 + 2 * bend**2)
        return mean + jnp.sqrt(variance) * skewed, jnp.sqrt(variance)

    def _terms(self, value: Any) -> tuple[Array, Array, Array]:
        """The integrand's mode, the nodes z (nodes, ...), and the log of each one's term in the integral.

        The terms leave out the log-density given the mode.
        """
        centre, width = jax.lax.stop_gradient(self)._peak(value)
        along = (-1,) + (1,) * centre.ndim
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.nodes)
        shift, width = self._following(centre, width)
        steps, log_weights = (
            shift + width * nodes.reshape(along),
            np.log(weights / weights.sum()) + nodes**2 / 2,
        )
        z = centre + steps
        terms = self._change(value, centre, steps) - z**2 / 2 + log_weights.reshape(along)
        return centre, z, terms + jnp.log(width)

    def _following(self, centre: Array, width: Array) -> tuple[Array, Array]:
        """Zero and `width`, with the derivatives that the mode and the width have under a normal likelihood.

        The integral does not depend on where the nodes lie, but a few nodes' sum does. If they stood still
        under differentiation, its gradient would stray from it, and no step size would satisfy the chains.
        """
        eta, spread = jax.lax.stop_gradient((self.eta, self.spread))
        growth, seen = (self.spread - spread) / (spread + 1e-6), 1 - width**2
        shift = centre * (1 - 2 * seen) * growth - seen * (self.eta - eta) / (spread + 1e-6)
        return shift, width * (1 - seen * growth)

    def _given(self, z: Any) -> dist.Distribution:
        return self.family.distribution(self.eta + self.spread * z, self.sites, self.trials, self.weights)

    def _change(self, value: Any, z: Any, step: Any) -> Array:
        """The log-density given `z + step`, less that given `z`."""
        extra = self.family.extra(self.sites, self.trials)
        arrays = value, self.eta + self.spread * z, self.spread * step, *extra
        change = self.family.log_density_change(*(jnp.asarray(x, jnp.result_type(float)) for x in arrays))
        return change if self.weights is None else self.weights * change

    def _peak(self, value: Any) -> tuple[Array, Array]:
        """The mode and width of z given `value`. Fixed nodes would miss the narrow peak of a large count."""
        family = self.family
        pad = 0.5 if family.can_be_zero else 0.0
        trials = self.trials + 2 * pad if family.is_probability else 1
        mean = (value + pad) / trials
        noise = family.link_noise(mean, self.sites, trials) / (1 if self.weights is None else self.weights)
        z = (family.apply_link(mean) - self.eta) * self.spread / (self.spread**2 + noise)
        # A response that is no reading of the mean, such as a class, gives no start.
        z = jnp.where(jnp.isfinite(z), z, 0)
        zeros, ones = jnp.zeros_like(z), jnp.ones_like(z)

        def slope(z: Array, step: Array) -> Array:
            return jax.jvp(partial(self._change, value, z), (step,), (ones,))[1]

        def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            z = state[0]
            gradient, curvature = jax.jvp(partial(slope, z), (zeros,), (ones,))
            precision = 1 + jnp.maximum(-curvature, 0)
            limit = 1.5 / (self.spread + 1e-6)
            return z + jnp.clip((gradient - z) / precision, -limit, limit), precision

        # The mode of a log-concave density lies between zero and the slope there. Without this bound, the
        # pad would pull a zero that is all but certain further up than Newton's steps can bring it back.
        bound = slope(zeros, zeros)
        z = jnp.where(jnp.isnan(bound), z, jnp.clip(z, jnp.minimum(bound, 0), jnp.maximum(bound, 0)))
        z, precision = jax.lax.fori_loop(0, min((self.nodes + 1) // 2, 5), newton, (z, ones))
        return z, jax.lax.rsqrt(precision)


# Under jit this is traced and differentiated once per shape, however often the model is run.
@partial(jax.jit, static_argnums=(0, 1))
def _beside_the_mode(family: Family, nodes: int, value: Any, *fields: Any) -> tuple[Array, Array]:
    """The log of the integral over the density given the mode of z, and that mode."""
    leaves, structure = jax.tree.flatten((value, fields))

    def of_rows(leaves: list[Array]) -> tuple[Array, Array]:
        value, fields = jax.tree.unflatten(structure, leaves)
        centre, _, terms = NoisyResponse(family, *fields, nodes=nodes)._terms(value)
        return jax.nn.logsumexp(terms, axis=0), centre

    return elementwise(of_rows, leaves)
