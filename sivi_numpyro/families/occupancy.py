"""Occupancy with imperfect detection (MacKenzie and others, 2002), from a row for each visit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from sivi_numpyro.families.base import Family, Parameter, SiteValues, StandIn, normal
from sivi_numpyro.families.binomial import Bernoulli
from sivi_numpyro.families.numerics.arrays import JaxGenerator, expit, logit
from sivi_numpyro.families.values import BINARY

_DETECTION = Parameter(
    label="detection", to_label=expit, from_label=logit, prior=normal(0.0, 2.5), typical=0.0, formula="1"
)


class Occupancy(Family):
    """A site is occupied with log-odds `eta`. If it is, each visit detects that with its own probability.

    `sites["key"]` numbers each row's site, from 0 to fewer than the rows.
    """

    name, link, values, main, key = "occupancy", "logit", BINARY, "occupancy", "site"
    parameters = {"logit_detection": _DETECTION}
    has_dispersion, integrates, couples_rows, predicts_main = False, False, True, True

    def mean(self, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return expit(eta) * expit(sites["logit_detection"])

    def main_mean(self, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return expit(eta)

    def main_needs(self) -> list[str]:
        return []

    def draw(self, random: Any, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        """Visits that are given the same uniform numbers in `sites["shared"]` find the same state."""
        is_there = (sites["shared"] if "shared" in sites else random.random(eta.shape)) < expit(eta)
        return is_there * (random.random(eta.shape) < expit(sites["logit_detection"])) * 1

    def distribution(self, eta: Any, sites: SiteValues, trials: Any = 1, weights: Any = None) -> Any:
        weights = jnp.ones(jnp.shape(eta)) if weights is None else weights
        return Visits(eta, sites["logit_detection"], sites["key"], weights)

    def stand_in(self, site: str | None, y: np.ndarray, key: Any) -> StandIn:
        """Occupancy is like any detection at a site, and detection like the visits to such sites."""
        _, first, which = np.unique(key, return_index=True, return_inverse=True)
        is_seen = np.bincount(which, y) > 0
        if site is None:
            # Were a site sure of its state, none that was seen everywhere would leave anything to fit.
            return StandIn(Bernoulli(), 0.05 + 0.9 * is_seen, first, which)
        return StandIn(Bernoulli(), 0.02 + 0.96 * y, weights=0.1 + 0.9 * is_seen[which])

    def pull(self, site: str | None, y: np.ndarray, trials: np.ndarray, key: Any) -> np.ndarray:
        return np.where(y if site else np.bincount(key, y)[key], 1.0, -1.0)

    def given_earlier(self, y: np.ndarray, eta: np.ndarray, sites: SiteValues) -> np.ndarray:
        """The chance of a detection in each row, given the site's earlier rows; shapes (n,) and (n, S)."""
        order, detection = np.argsort(sites["key"], kind="stable"), sites["logit_detection"]
        first = np.searchsorted(sites["key"][order], sites["key"][order])

        def earlier(values: np.ndarray) -> np.ndarray:
            before = np.cumsum(values[order], axis=0, dtype=float) - values[order]
            return (before - before[first])[np.argsort(order)]

        is_there = expit(eta - earlier(np.logaddexp(0, detection)))
        return np.where(earlier(y)[:, None] > 0, 1, is_there) * expit(detection)


class Visits(dist.Distribution):
    """Detections (n,) at visits. The log-density's k-th element is that of all the visits to site k."""

    pytree_data_fields = ("eta", "detection", "site", "weights")
    support = constraints.boolean

    def __init__(self, eta: Any, detection: Any, site: Any, weights: Any) -> None:
        self.eta, self.detection, self.site, self.weights = eta, detection, site, weights
        super().__init__(batch_shape=jnp.shape(eta), validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        def by_site(values: Any) -> Array:
            return jax.ops.segment_sum(self.weights * values, self.site, len(self.site))

        visits = Bernoulli().log_density(value, self.detection)
        eta, given = by_site(self.eta) / jnp.maximum(by_site(1), 1e-30), by_site(visits)
        return jnp.where(by_site(value) > 0, eta + given, jax.nn.softplus(eta + given)) - jax.nn.softplus(eta)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        random, shape = JaxGenerator(key), sample_shape + self.batch_shape
        sites = {"shared": random.random(shape)[..., self.site], "logit_detection": self.detection}
        return Occupancy().draw(random, jnp.broadcast_to(self.eta, shape), sites)
