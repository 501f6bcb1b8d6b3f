"""A response whose linear predictor carries Gaussian noise of its own, integrated out by quadrature."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from sivi_numpyro.families.base import Family

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)


class NoisyResponse(dist.Distribution):
    """The family's distribution at `eta + spread * z`, averaged over a standard normal z.

    This stands in for one latent variable per row. `weights` multiply the log-density given z.
    """

    pytree_data_fields = ("eta", "spread", "sites", "trials", "weights")
    pytree_aux_fields = ("family",)

    def __init__(
        self,
        family: Family,
        eta: Any,
        spread: Any,
        sites: Mapping[str, Any],
        trials: Any,
        weights: Any = None,
    ) -> None:
        self.family, self.eta, self.spread = family, eta, spread
        self.sites, self.trials, self.weights = dict(sites), trials, weights
        super().__init__(batch_shape=jnp.shape(eta), validate_args=False)

    @property
    def support(self) -> Any:
        return self._given(0.0).support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        noise_key, key = jax.random.split(key)
        return self._given(jax.random.normal(noise_key, sample_shape + self.batch_shape)).sample(key)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if self.weights is None:
            known = self.family.noisy_log_density(value, self.eta, self.spread, self.sites)
            if known is not None:
                return known
        # The integral does not depend on where the nodes lie, so they need no derivatives.
        centre, width = jax.lax.stop_gradient(self)._peak(value)
        along = (-1,) + (1,) * centre.ndim
        z = centre + width * _NODES.reshape(along)
        log_weights = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
        terms = self._given(z).log_prob(value) - z**2 / 2 + log_weights.reshape(along)
        return jax.nn.logsumexp(terms, axis=0) + jnp.log(width)

    def _given(self, z: Any) -> dist.Distribution:
        return self.family.distribution(self.eta + self.spread * z, self.sites, self.trials, self.weights)

    def _peak(self, value: Any) -> tuple[Array, Array]:
        """The mode and width of z given `value`. Fixed nodes would miss the narrow peak of a large count."""
        family = self.family
        pad = 0.5 if family.can_be_zero else 0.0
        trials = self.trials + 2 * pad if family.link == "logit" else 1
        mean = (value + pad) / trials
        noise = family.link_noise(mean, self.sites, trials) / (1 if self.weights is None else self.weights)
        z = (family.apply_link(mean) - self.eta) * self.spread / (self.spread**2 + noise)

        def slope(z: Array) -> Array:
            return jax.jvp(lambda z: self._given(z).log_prob(value), (z,), (jnp.ones_like(z),))[1]

        def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            z = state[0]
            gradient, curvature = jax.jvp(slope, (z,), (jnp.ones_like(z),))
            precision = 1 + jnp.maximum(-curvature, 0)
            limit = 1.5 / (self.spread + 1e-6)
            return z + jnp.clip((gradient - z) / precision, -limit, limit), precision

        z, precision = jax.lax.fori_loop(0, 5, newton, (z, jnp.ones_like(z)))
        return z, jax.lax.rsqrt(precision)
