"""Gaussian Markov chains that lie end to end along the first axis of a term's coefficients."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum

# A linear map that makes its argument standard normal, and also returns the log of its determinant.
Whiten = Callable[[Array], tuple[Array, Any]]

# How many later times inform the coordinates of a state. More would change them little.
_LOOK_AHEAD = 3


class Mimic(NamedTuple):
    """Another effect, of this `variance` (groups, ...), adds to all the states of a `group` (m,) alike."""

    group: np.ndarray
    variance: Any


class Chain(NamedTuple):
    """x[t] = kept[t] x[t - 1] + sqrt(variance[t]) noise[t].

    Attributes:
        kept, variance: Shape (m,). A chain begins where nothing is kept.
        length: That of the longest chain.
    """

    kept: Any
    variance: Any
    length: int

    def whiten(self, then: Whiten | None = None) -> Whiten:
        """For x of shape (m, ...). `then` whitens the noise along its other axes."""

        def whiten(x: Array) -> tuple[Array, Any]:
            kept, variance = self._along(x)
            noise = (x - kept * _shifted(x, 1)) / jnp.sqrt(variance)
            white, log_determinant = then(noise) if then else (noise, 0)
            return white, log_determinant - x.size // len(x) * jnp.log(variance).sum() / 2

        return whiten

    def filter(self, precision: Array, estimate: Any = None) -> tuple[Callable[[Array], Array], Array, Any]:
        """A linear map to x from coordinates of unit posterior variance, its log-determinant, and their mean.

        `precision` (m, ...) is what the data say of each state. Where it is large the coordinates are the
        states, and where it is small they are the noise, so that neither pins the chain's correlation.
        The mean (m, ...) is what the data's own `estimate` (m, ...) of the states implies, or else zero.
        """
        kept, variance = self._along(precision)
        own = precision * (0.0 if estimate is None else estimate)
        total, pull = precision, own
        for _ in range(min(self.length - 1, _LOOK_AHEAD)):
            passed = kept / (1 + variance * total)
            total, pull = precision + _shifted(passed * kept * total, -1), own + _shifted(passed * pull, -1)
        from_prior = 1 / (1 + variance * total)
        width = jnp.sqrt(variance * from_prior)

        def states(latent: Array) -> Array:
            # The recursion x[t] = carried[t] x[t - 1] + width[t] latent[t], by doubling.
            x, carried = width * latent, kept * from_prior
            for span in (2**k for k in range((self.length - 1).bit_length())):
                x, carried = x + carried * _shifted(x, span), carried * _shifted(carried, span)
            return x

        return states, jnp.log(width).sum(), 0.0 if estimate is None else width * pull

    def loosening(self, precision: Array, mimic: Mimic, sd: Array) -> tuple[Callable[[Array], Array], Array]:
        """A linear map that widens the mean of each group of states, and its log-determinant.

        The `filter` takes that mean to be fixed by the data, which cannot tell it from the `mimic`.
        `precision` and the states' `sd` have shape (m, ...).
        """
        kept, variance = self._along(precision)
        total = partial(segment_sum, segment_ids=mimic.group, num_segments=len(mimic.variance))
        sizes = np.bincount(mimic.group, minlength=len(mimic.variance)).reshape(-1, *kept.shape[1:])
        # Each noise reaches the later states through what they keep; those shares are summed by doubling.
        reach, passed = jnp.ones(kept.shape), _shifted(jnp.asarray(kept), -1)
        for span in (2**k for k in range((self.length - 1).bit_length())):
            reach, passed = reach + passed * _shifted(reach, -span), passed * _shifted(passed, -span)
        # These are the precisions of the mean: by its prior, by the data, and by the data beside the mimic.
        is_empty, sizes = sizes == 0, np.maximum(sizes, 1)
        prior, seen = sizes**2 / (total(variance * reach**2) + is_empty), total(precision)
        beside = seen / (1 + seen * mimic.variance * sizes / (total(sd**2) + is_empty))
        gain = jnp.sqrt((prior + seen) / (prior + beside))
        return lambda x: x + ((gain - 1) * total(x) / sizes)[mimic.group], jnp.log(gain).sum()

    def _along(self, x: Array) -> tuple[Any, Any]:
        shape = (-1,) + (1,) * (x.ndim - 1)
        return self.kept.reshape(shape), self.variance.reshape(shape)


def _shifted(x: Array, span: int) -> Array:
    """x[t - span], with zeros past the ends."""
    zeros = jnp.zeros_like(x[: abs(span)])
    return jnp.concatenate([zeros, x[:-span]] if span > 0 else [x[-span:], zeros])
