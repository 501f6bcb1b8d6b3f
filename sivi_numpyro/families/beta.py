"""Proportions that are not counts of successes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sivi_numpyro.families.base import Family, Parameter, SiteValues, normal
from sivi_numpyro.families.numerics.arrays import exp, expit, inside_support, libraries, log, logit
from sivi_numpyro.families.numerics.special import gamma_remainder, log_ratio, logistic_pair
from sivi_numpyro.families.numerics.tails import CERTAIN, beta_logit
from sivi_numpyro.families.values import PROPORTIONS


class Beta(Family):
    name, link, values = "beta", "logit", PROPORTIONS
    parameters = {
        "log_precision": Parameter(
            label="precision", to_label=exp, from_label=log, prior=normal(2.0, 2.0), typical=3.0
        ),
    }

    def log_density(self, y: Array, eta: Array, log_precision: Array) -> Array:
        # A nearer limit than elsewhere, because second derivatives hold 1 / mean^2.
        inner = jnp.clip(eta, -30, 30)
        precision, (p, q) = jnp.exp(log_precision), logistic_pair(inner)
        residual = y * q - (1 - y) * p
        fit = p * log_ratio(y, p, residual) + q * log_ratio(1 - y, q, -residual)
        peak = gamma_remainder(precision) - gamma_remainder(p * precision) - gamma_remainder(q * precision)
        return precision * fit + peak - jnp.log(y * (1 - y)) - jnp.abs(eta - inner)

    def cumulative_logit(self, y: Any, eta: Any, log_precision: Any) -> Any:
        xp = libraries(eta)[0]
        a, b = (exp(log_precision) * expit(xp.clip(side, -30, 30)) for side in (eta, -eta))
        return xp.where(y < 1, beta_logit(a, b, logit(xp.where(y < 1, y, 0.5))), CERTAIN)

    def sampler(self, random: Any, eta: Any, log_precision: Any) -> Any:
        a, b = (inside_support(exp(log_precision) * expit(side)) for side in (eta, -eta))
        return inside_support(random.beta(a, b), upper=True)

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return 1 / (self.slope(mean) * (1 + exp(sites["log_precision"])))
