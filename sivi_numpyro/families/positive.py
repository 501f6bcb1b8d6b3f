"""Positive amounts, with mean exp(eta)."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sivi_numpyro.families.base import Family, Parameter, SiteValues, normal
from sivi_numpyro.families.links import cloglog_log_odds
from sivi_numpyro.families.numerics.arrays import exp, inside_support, libraries, log
from sivi_numpyro.families.numerics.special import exp_excess, gamma_remainder
from sivi_numpyro.families.numerics.tails import gamma_logit
from sivi_numpyro.families.real import LOG_VARIANCE, Normal
from sivi_numpyro.families.values import POSITIVE


class Gamma(Family):
    name, link, values = "gamma", "log", POSITIVE
    parameters = {
        "log_alpha": Parameter(
            label="shape",
            to_label=exp,
            from_label=log,
            prior=normal(1.0, 1.0),
            wider_prior=normal(1.5, 2.0),
            typical=math.log(2),
        ),
    }

    def log_density(self, y: Array, eta: Array, log_alpha: Array) -> Array:
        alpha, log_y = jnp.exp(log_alpha), jnp.log(y)
        return -alpha * exp_excess(log_y - eta) - gamma_remainder(alpha) - log_y

    def log_density_change(self, y: Array, eta: Array, step: Array, *extra: Array) -> Array:
        (log_alpha,) = extra
        return -jnp.exp(log_alpha) * (step + jnp.exp(jnp.log(y) - eta) * jnp.expm1(-step))

    def cumulative_logit(self, y: Any, eta: Any, log_alpha: Any) -> Any:
        return gamma_logit(exp(log_alpha), log(y) + log_alpha - eta)

    def sampler(self, random: Any, eta: Any, log_alpha: Any) -> Any:
        return inside_support(exp(eta - log_alpha) * random.standard_gamma(exp(log_alpha), eta.shape))

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return exp(-sites["log_alpha"])


class LogNormal(Family):
    """log(y) is normal with variance exp(log_tau2), and centred below `eta` so that the mean is exp(eta)."""

    name, link, values = "lognormal", "log", POSITIVE
    parameters = {
        "log_tau2": replace(
            LOG_VARIANCE,
            label="sdlog",
            wider_prior=normal(-1.0, 2.0),
            typical=-1.0,
            unit_power=lambda sites: 0,
        )
    }

    def log_density(self, y: Array, eta: Array, log_tau2: Array) -> Array:
        return Normal().log_density(jnp.log(y), eta - jnp.exp(log_tau2) / 2, log_tau2) - jnp.log(y)

    def cumulative_logit(self, y: Any, eta: Any, log_tau2: Any) -> Any:
        return Normal().cumulative_logit(log(y), eta - exp(log_tau2) / 2, log_tau2)

    def sampler(self, random: Any, eta: Any, log_tau2: Any) -> Any:
        return inside_support(exp(Normal().sampler(random, eta - exp(log_tau2) / 2, log_tau2)))

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return exp(sites["log_tau2"])

    def widened(self, eta: Array, spread: Array, sites: SiteValues) -> tuple[Array, SiteValues]:
        return Normal().widened(eta + spread**2 / 2, spread, sites)

    def nugget_obstacle(self, trials: np.ndarray) -> str:
        return "sdlog already is the nugget"


class Weibull(Family):
    """P(Y > y) = exp(-(y / scale)^shape), with scale = exp(eta) / Γ(1 + 1 / shape).

    Hazards are proportional: a coefficient b multiplies the mean by exp(b), and the hazard by exp(-shape b).
    """

    name, link, values = "weibull", "log", POSITIVE
    parameters = {
        "log_shape": Parameter(
            label="shape", to_label=exp, from_label=log, prior=normal(0.3, 1.0), typical=0.3
        )
    }

    def log_density(self, y: Array, eta: Array, log_shape: Array) -> Array:
        return log_shape - jnp.log(y) - 1 - exp_excess(_log_hazard(y, eta, log_shape))

    def log_density_change(self, y: Array, eta: Array, step: Array, *extra: Array) -> Array:
        change = -jnp.exp(*extra) * step
        return change - jnp.exp(_log_hazard(y, eta, *extra)) * jnp.expm1(change)

    def cumulative_logit(self, y: Any, eta: Any, log_shape: Any) -> Any:
        return cloglog_log_odds(_log_hazard(y, eta, log_shape))

    def sampler(self, random: Any, eta: Any, log_shape: Any) -> Any:
        hazard = inside_support(-libraries(eta)[0].log1p(-random.random(eta.shape)))
        return inside_support(exp(eta - _log_moment(1, log_shape) + log(hazard) * exp(-log_shape)))

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return exp(_log_moment(2, sites["log_shape"]) - 2 * _log_moment(1, sites["log_shape"])) - 1


def _log_moment(order: int, log_shape: Any) -> Any:
    """log E[Y^order] for a Weibull variable of scale 1."""
    return libraries(log_shape)[1].gammaln(1 + order * exp(-log_shape))


def _log_hazard(y: Any, eta: Any, log_shape: Any) -> Any:
    """The log of the cumulative hazard, (y / scale)^shape."""
    return exp(log_shape) * (log(y) - eta + _log_moment(1, log_shape))
