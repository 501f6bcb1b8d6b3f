"""Counts with extra zeros, or with none. exp(eta) is the mean of the count before that change."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sivi_numpyro.families.base import Family, Parameter, SiteValues, normal
from sivi_numpyro.families.counts import NegativeBinomial
from sivi_numpyro.families.numerics.arrays import draw_counts, exp, expit, libraries, logit
from sivi_numpyro.families.numerics.tails import log_complement, log_expit
from sivi_numpyro.families.values import COUNTS, POSITIVE_COUNTS

_LOGIT_ZERO = Parameter(
    label="zero_probability", to_label=expit, from_label=logit, prior=normal(-1.0, 1.5), typical=-1.0
)


class ZeroInflated(Family):
    """A zero with log-odds `logit_zero`, and otherwise a draw from `counts`."""

    link, values = "log", COUNTS

    def __init__(self, counts: Family) -> None:
        self.counts, self.has_dispersion = counts, counts.has_dispersion
        self.name = f"zero_inflated_{counts.name}"
        self.parameters = {**counts.parameters, "logit_zero": _LOGIT_ZERO}

    def log_density(self, y: Array, eta: Array, *extra: Array) -> Array:
        *rest, logit_zero = extra
        counted = self.counts.log_density(y, eta, *rest)
        return jnp.where(y > 0, counted, jnp.logaddexp(logit_zero, counted)) - jax.nn.softplus(logit_zero)

    def cumulative_logit(self, y: Any, eta: Any, *extra: Any) -> Any:
        counted = self.counts.cumulative_logit(y, eta, *extra[:-1])
        return libraries(eta)[0].logaddexp(extra[-1], log_expit(counted)) - log_expit(-counted)

    def sampler(self, random: Any, eta: Any, *extra: Any) -> Any:
        return self.counts.sampler(random, eta, *extra[:-1]) * (random.random(eta.shape) >= expit(extra[-1]))

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return self.counts.link_noise(mean, sites)

    def mean(self, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return exp(eta) * expit(-sites["logit_zero"])

    def pull(self, site: str | None, y: np.ndarray, trials: np.ndarray, key: Any) -> np.ndarray:
        return np.where(y == 0, 1.0, -1.0) if site == "logit_zero" else super().pull(site, y, trials, key)


class TruncatedNegativeBinomial(NegativeBinomial):
    """A negative binomial count, given that it is not zero."""

    name, values = "truncated_negbinomial", POSITIVE_COUNTS

    def log_density(self, y: Array, eta: Array, kappa: Array) -> Array:
        return super().log_density(y, eta, kappa) - _log_positive(eta, kappa)

    def cumulative_logit(self, y: Any, eta: Any, kappa: Any) -> Any:
        above = log_expit(-super().cumulative_logit(y, eta, kappa)) - _log_positive(eta, kappa)
        return log_complement(above) - above

    def sampler(self, random: Any, eta: Any, kappa: Any) -> Any:
        # Of the events in a unit of time, draw when the first comes, then the rate, then the rest.
        xp, scale = libraries(eta)[0], exp(eta) / kappa
        wait = xp.expm1(-xp.log1p(-random.random(eta.shape) * exp(_log_positive(eta, kappa))) / kappa)
        rate = random.standard_gamma(kappa + 1, eta.shape) * xp.maximum(scale - wait, 0) / (1 + wait)
        return 1 + draw_counts(random, rate)

    def mean(self, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return exp(eta - _log_positive(eta, sites["kappa"]))

    def pull(self, site: str | None, y: np.ndarray, trials: np.ndarray, key: Any) -> np.ndarray:
        return -1.0 * (y == 1) if site is None else np.zeros(len(y))


def _log_positive(eta: Any, kappa: Any) -> Any:
    """log(1 - exp(-rate)) with rate = kappa log(1 + mean / kappa): the log-probability of a count above 0."""
    xp = libraries(eta, kappa)[0]
    # Series take over where the closed forms, or their derivatives, would divide one tiny number by another.
    excess = eta - xp.log(kappa)
    x = xp.exp(xp.minimum(excess, -7))
    by_series = eta - x * (1 / 2 - x * (5 / 24 - x / 8))
    log_rate = xp.where(excess < -7, by_series, xp.log(kappa * xp.logaddexp(0, xp.maximum(excess, -8))))
    rate = xp.exp(xp.clip(log_rate, -80, 4))
    closed = xp.log(-xp.expm1(-xp.maximum(rate, 0.005)))
    return xp.where(rate < 0.01, log_rate - rate * (1 / 2 - rate / 24), closed)
