"""The Poisson-link model of catches (Thorson, 2018), in which effort raises both parts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sivi_numpyro.families.base import SAME_FORMULA, Family, Parameter, SiteValues, StandIn, normal
from sivi_numpyro.families.binomial import Bernoulli
from sivi_numpyro.families.links import LINKS, cloglog_log_odds
from sivi_numpyro.families.numerics.arrays import exp, libraries
from sivi_numpyro.families.numerics.tails import log_expit
from sivi_numpyro.families.positive import Gamma
from sivi_numpyro.families.relinked import Relinked
from sivi_numpyro.families.values import NONNEGATIVE

_PRESENCE, _CLOGLOG = Relinked(Bernoulli(), "cloglog"), LINKS["cloglog"]


class PoissonLinkGamma(Family):
    """A Poisson number of groups is met, with mean exp(log_groups), and each weighs exp(eta) on average.

    The catch is positive if any is met, and is then gamma. Its mean is the product of the two.
    """

    name, link, values, main = "delta_poisson_link_gamma", "log", NONNEGATIVE, "positive"
    parameters = {
        "log_groups": Parameter(
            label="presence",
            to_label=_CLOGLOG.inverse,
            from_label=_CLOGLOG.apply,
            prior=normal(0.0, 2.5),
            typical=0.0,
            formula=SAME_FORMULA,
            takes_offset=True,
        ),
        **Gamma.parameters,
    }

    def log_density(self, y: Array, eta: Array, log_groups: Array, log_alpha: Array) -> Array:
        size = Gamma().log_density(
            jnp.where(y > 0, y, 1), jnp.where(y > 0, _positive(eta, log_groups), 0), log_alpha
        )
        return _PRESENCE.log_density(1.0 * (y > 0), log_groups) + jnp.where(y > 0, size, 0)

    def log_density_change(self, y: Array, eta: Array, step: Array, *extra: Array) -> Array:
        log_groups, log_alpha = extra
        size, log_mean = jnp.where(y > 0, y, 1), jnp.where(y > 0, _positive(eta, log_groups), 0)
        return jnp.where(y > 0, Gamma().log_density_change(size, log_mean, step, log_alpha), 0)

    def reading(self, y: Array, sites: SiteValues, trials: Any) -> tuple[Array, Any]:
        return jnp.log(y) - _positive(0.0, sites["log_groups"]), jnp.exp(-sites["log_alpha"])

    def cumulative_logit(self, y: Any, eta: Any, log_groups: Any, log_alpha: Any) -> Any:
        xp, absent = libraries(eta)[0], -cloglog_log_odds(log_groups)
        size = Gamma().cumulative_logit(xp.where(y > 0, y, 1.0), _positive(eta, log_groups), log_alpha)
        return xp.where(y > 0, xp.logaddexp(absent, log_expit(size)) - log_expit(-size), absent)

    def sampler(self, random: Any, eta: Any, log_groups: Any, log_alpha: Any) -> Any:
        is_met = random.random(eta.shape) < _CLOGLOG.inverse(log_groups)
        return is_met * Gamma().sampler(random, _positive(eta, log_groups), log_alpha)

    def mean(self, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return exp(eta + sites["log_groups"])

    def main_mean(self, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return exp(_positive(eta, sites["log_groups"]))

    def stand_in(self, site: str | None, y: np.ndarray, key: Any) -> StandIn | None:
        if site is None:
            rows = np.flatnonzero(y > 0)
            return StandIn(Gamma(), y[rows], rows, np.maximum(np.cumsum(y > 0) - 1, 0))
        return StandIn(_PRESENCE, (y > 0) * 1.0, is_exact=True) if site == "log_groups" else None

    def pull(self, site: str | None, y: np.ndarray, trials: np.ndarray, key: Any) -> np.ndarray:
        return np.where(y > 0, 1.0, -1.0) if site == "log_groups" else np.zeros(len(y))


def _positive(eta: Any, log_groups: Any) -> Any:
    """The log of the mean catch where there is any."""
    return eta + log_groups - log_expit(cloglog_log_odds(log_groups))
