"""Positive amounts, with mean exp(eta)."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sivi_numpyro.families.arrays import exp, inside_support, libraries, log
from sivi_numpyro.families.base import Family, Parameter, Sites, normal
from sivi_numpyro.families.real import LOG_VARIANCE, Gaussian
from sivi_numpyro.families.special import (
    exp_excess,
    gamma_remainder,
)
from sivi_numpyro.families.values import (
    POSITIVE,
)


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

    def cumulative(self, y: Any, eta: Any, log_alpha: Any) -> Any:
        xp, special = libraries(eta)
        return special.gammainc(exp(log_alpha), xp.maximum(y, 0) * exp(log_alpha - eta))

    def sampler(self, random: Any, eta: Any, log_alpha: Any) -> Any:
        return inside_support(exp(eta - log_alpha) * random.standard_gamma(exp(log_alpha), eta.shape))

    def link_noise(self, mean: Any, sites: Sites, trials: Any = 1) -> Any:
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
        return Gaussian().log_density(jnp.log(y), eta - jnp.exp(log_tau2) / 2, log_tau2) - jnp.log(y)

    def cumulative(self, y: Any, eta: Any, log_tau2: Any) -> Any:
        xp = libraries(eta)[0]
        return Gaussian().cumulative(xp.log(xp.where(y > 0, y, 1)), eta - exp(log_tau2) / 2, log_tau2) * (
            y > 0
        )

    def sampler(self, random: Any, eta: Any, log_tau2: Any) -> Any:
        return inside_support(exp(Gaussian().sampler(random, eta - exp(log_tau2) / 2, log_tau2)))

    def link_noise(self, mean: Any, sites: Sites, trials: Any = 1) -> Any:
        return exp(sites["log_tau2"])

    def noisy_log_density(self, y: Array, eta: Array, spread: Array, sites: Sites) -> Array:
        return self.log_density(y, eta + spread**2 / 2, jnp.log(jnp.exp(sites["log_tau2"]) + spread**2))

    def nugget_obstacle(self, trials: np.ndarray) -> str:
        return "sdlog already is the nugget"
