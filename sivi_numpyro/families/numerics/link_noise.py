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
from sivi_numpyro.families.numerics.special import Arrays


class NoisyResponse(dist.Distribution):
    """The family's distribution at `eta + spread * z`, averaged over a standard normal z.

    This stands in for one latent variable per row.

    Args:
        weights: Multiply the log-density given z. Copies of a continuous response that shared z would show a
            dispersion of zero, so there each has its own, and these are `counted`.
        counted: Multiplies the result. For weights of 0 and 1 that is the same, and allows closed forms.
        nodes: Of the adaptive Gauss-Hermite rule; an odd number.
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
        if weights is not None and family.is_continuous:
            weights, counted = None, counted * weights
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
        centre, _, steps, ratios = self._nodes(value)
        total = _plus_nodes(1, ratios)
        mean, square, cube = (_plus_nodes(0, ratios * steps**power) / total for power in (1, 2, 3))
        variance = square - mean**2
        third = cube - 3 * mean * variance - mean**3
        bend = jnp.clip(third / (6 * variance * jnp.sqrt(variance) + 1e-30), -0.15, 0.15)
        skewed = (normals + bend * (normals**2 - 1)) * jax.lax.rsqrt(1 + 2 * bend**2)
        return centre + mean + jnp.sqrt(variance) * skewed, jnp.sqrt(variance)

    def _nodes(self, value: Any) -> tuple[Array, Array, Array, Array]:
        """The integrand's mode and width, and the other nodes' steps from it and terms (nodes - 1, ...).

        The terms are relative to that of the mode, so they need no shift against overflow.
        """
        centre, width = jax.lax.stop_gradient(self)._peak(value)
        rule = np.polynomial.hermite_e.hermegauss(self.nodes)
        nodes, weights = (
            np.delete(x, self.nodes // 2).reshape((-1,) + (1,) * centre.ndim)
            for x in (rule[0], rule[1] / rule[1][self.nodes // 2])
        )
        shift, width = _following(self.eta, self.spread, centre, width)
        steps = shift + width * nodes
        logs = self._change(value, centre, self.spread * steps) - steps * (centre + steps / 2)
        logs += np.log(weights) + nodes**2 / 2
        return centre, width, steps, jnp.exp(jnp.where(logs > 70, 70, logs))

    def _given(self, z: Any) -> dist.Distribution:
        return self.family.distribution(self.eta + self.spread * z, self.sites, self.trials, self.weights)

    def _change(self, value: Any, z: Any, step: Any) -> Array:
        """What the log-density given `z` gains when the linear predictor takes a `step`."""
        extra = self.family.extra(self.sites, self.trials)
        arrays = value, self.eta + self.spread * z, step, *extra
        change = self.family.log_density_change(*(jnp.asarray(x, jnp.result_type(float)) for x in arrays))
        return change if self.weights is None else self.weights * change

    def _peak(self, value: Any) -> tuple[Array, Array]:
        """The mode and width of z given `value`. Fixed nodes would miss the narrow peak of a large count."""
        eta, noise = self.family.reading(value, self.sites, self.trials)
        noise = noise if self.weights is None else noise / self.weights
        z = (eta - self.eta) * self.spread / (self.spread**2 + noise)
        # A response that is no reading of the mean, such as a class, gives no start.
        z = jnp.where(jnp.isfinite(z), z, 0)

        # A step that is one constant for all rows lets XLA fold away most of the arithmetic.
        def slope(z: Any, step: Any) -> Array:
            return self.spread * jax.jvp(partial(self._change, value, z), (step,), (1.0,))[1]

        def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            z = state[0]
            gradient, curvature = jax.jvp(partial(slope, z), (0.0,), (1.0,))
            precision = 1 - jnp.where(curvature > 0, 0, self.spread * curvature)
            # No step moves the linear predictor by more than 1.5.
            least = abs(gradient - z) * self.spread / 1.5
            return z + (gradient - z) / jnp.where(least > precision, least, precision), precision

        # The mode of a log-concave density lies between zero and the slope there. Without this bound, the
        # reading would pull a zero that is all but certain further up than Newton's steps can bring it back.
        bound = slope(0.0, 0.0)
        z = jnp.where(jnp.isnan(bound), z, jnp.clip(z, jnp.minimum(bound, 0), jnp.maximum(bound, 0)))
        z, precision = jax.lax.fori_loop(0, min((self.nodes + 1) // 2, 5), newton, (z, jnp.ones_like(z)))
        return z, jax.lax.rsqrt(precision)


@jax.custom_jvp
def _following(eta: Any, spread: Any, centre: Array, width: Array) -> Arrays:
    """Zero and `width`, with the derivatives that the mode and the width have under a normal likelihood.

    The integral does not depend on where the nodes lie, but a few nodes' sum does. If they stood still under
    differentiation, its gradient would stray from it, and no step size would satisfy the chains.
    """
    return jnp.zeros_like(centre), width


@_following.defjvp
def _following_jvp(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    (_, spread, centre, width), (by_eta, by_spread, *_) = primals, tangents
    seen, unit = 1 - width**2, 1 / (jax.lax.stop_gradient(spread) + 1e-6)
    shift = (centre * (1 - 2 * seen) * by_spread - seen * by_eta) * unit
    return _following(*primals), (shift, -width * seen * by_spread * unit)


# Under jit this is traced and differentiated once per shape, however often the model is run.
@partial(jax.jit, static_argnums=(0, 1))
def _beside_the_mode(family: Family, nodes: int, value: Any, *fields: Any) -> tuple[Array, Array]:
    """The log of the integral over the density given the mode of z, and that mode."""
    leaves, structure = jax.tree.flatten((value, fields))
    middle = float(np.polynomial.hermite_e.hermegauss(nodes)[1][nodes // 2] / np.sqrt(2 * np.pi))

    def of_rows(leaves: list[Array]) -> tuple[Array, Array]:
        value, fields = jax.tree.unflatten(structure, leaves)
        centre, width, _, ratios = NoisyResponse(family, *fields, nodes=nodes)._nodes(value)
        return jnp.log(middle * width * _plus_nodes(1, ratios)) - centre**2 / 2, centre

    return elementwise(of_rows, leaves)


def _plus_nodes(start: float, terms: Array) -> Array:
    """Their sum along the first axis, by slices: XLA reduces so short an axis far more slowly."""
    return sum(terms, start)  # type: ignore[return-value]
