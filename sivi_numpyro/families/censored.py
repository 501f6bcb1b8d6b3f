"""Rows whose response is known only to lie beyond a limit."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sivi_numpyro.families.base import Family, SiteValues
from sivi_numpyro.families.numerics.tails import log_expit


class Censored(Family):
    """The likelihood of `exact`, with P(Y <= y) in left-censored rows and P(Y > y) in right-censored ones.

    `sites["key"]` holds each row's side along with its source; see `key_of`. Draws and means are those of the
    whole response, as are all predictions.
    """

    def __init__(self, exact: Family) -> None:
        self.exact, self.name = exact, f"censored {exact.name}"
        self.link, self.values, self.parameters = exact.link, exact.values, exact.parameters
        self.has_trials, self.integrates = exact.has_trials, exact.integrates

    @staticmethod
    def key_of(side: np.ndarray, source: np.ndarray | None) -> np.ndarray:
        """From each row's `side` (n,), which is -1 for left, 1 for right or 0, and its source's number."""
        return side + 1 + (0 if source is None else 3 * source)

    def extra(self, sites: SiteValues, trials: Any) -> tuple[Any, ...]:
        return sites["key"], *self.exact.extra(_of_exact(sites), trials)

    def sites_of(self, extra: tuple[Any, ...]) -> dict[str, Any]:
        return self.exact.sites_of(extra[1:]) | {"key": extra[0]}

    def log_density(self, y: Array, eta: Array, key: Array, *extra: Array) -> Array:
        return jnp.where(
            key % 3 == 1, self.exact.log_density(y, eta, *extra), self._tail(y, eta, key, *extra)
        )

    def log_density_change(self, y: Array, eta: Array, step: Array, *extra: Array) -> Array:
        beyond = self._tail(y, eta + step, *extra) - self._tail(y, eta, *extra)
        return jnp.where(extra[0] % 3 == 1, self.exact.log_density_change(y, eta, step, *extra[1:]), beyond)

    def _tail(self, y: Array, eta: Array, key: Array, *extra: Array) -> Array:
        return log_expit((1 - key % 3) * self.exact.cumulative_logit(y, eta, *extra))

    def cumulative(self, y: Any, eta: Any, *extra: Any) -> Any:
        return self.exact.cumulative(y, eta, *extra[1:])

    def sampler(self, random: Any, eta: Any, key: Any, *extra: Any) -> Any:
        return self.exact.sampler(random, eta, *extra)

    def mean(self, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return self.exact.mean(eta, _of_exact(sites), trials)

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return self.exact.link_noise(mean, _of_exact(sites), trials)

    def reading(self, y: Array, sites: SiteValues, trials: Any) -> tuple[Array, Any]:
        return self.exact.reading(y, _of_exact(sites), trials)

    def widened(self, eta: Array, spread: Array, sites: SiteValues) -> tuple[Array, SiteValues] | None:
        return self.exact.widened(eta, spread, sites)

    @property
    def is_continuous(self) -> bool:
        return self.exact.is_continuous

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Censored) and other.exact == self.exact

    def __hash__(self) -> int:
        return hash(self.name)


def _of_exact(sites: SiteValues) -> SiteValues:
    return {**sites, "key": sites["key"] // 3}
