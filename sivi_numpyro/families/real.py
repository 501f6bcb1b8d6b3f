"""Responses on the whole real line."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sivi_numpyro.families.base import Family, Parameter, SiteValues, normal
from sivi_numpyro.families.links import probit_log_odds
from sivi_numpyro.families.numerics.arrays import exp, inside_support, libraries, log
from sivi_numpyro.families.numerics.special import exp_excess, gamma_remainder
from sivi_numpyro.families.numerics.tails import beta_logit, log_complement, log_expit
from sivi_numpyro.families.values import REAL

LOG_VARIANCE = Parameter(
    label="residual_sd",
    to_label=lambda log_tau2: exp(log_tau2 / 2),
    from_label=lambda sd: 2 * log(sd),
    prior=normal(0.0, 1.0),
    wider_prior=normal(-1.5, 2.0),
    typical=0.0,
    unit_power=lambda sites: 2,
)


class Normal(Family):
    name, link, values = "gaussian", "identity", REAL
    parameters = {"log_tau2": LOG_VARIANCE}

    def log_density(self, y: Array, eta: Array, log_tau2: Array) -> Array:
        return -0.5 * ((y - eta) ** 2 * jnp.exp(-log_tau2) + (log_tau2 + math.log(2 * math.pi)))

    def cumulative_logit(self, y: Any, eta: Any, log_tau2: Any) -> Any:
        return probit_log_odds((y - eta) * exp(-log_tau2 / 2))

    def sampler(self, random: Any, eta: Any, log_tau2: Any) -> Any:
        return eta + exp(log_tau2 / 2) * random.standard_normal(eta.shape)

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return exp(sites["log_tau2"])

    def widened(self, eta: Array, spread: Array, sites: SiteValues) -> tuple[Array, SiteValues]:
        return eta, {**sites, "log_tau2": jnp.log(jnp.exp(sites["log_tau2"]) + spread**2)}

    def nugget_obstacle(self, trials: np.ndarray) -> str:
        return "residual_sd already is the nugget"


class StudentT(Family):
    """`eta` plus exp(log_tau2 / 2) times a t variate with exp(log_df) degrees of freedom."""

    name, link, values = "student_t", "identity", REAL
    parameters = {
        "log_tau2": replace(LOG_VARIANCE, label="residual_scale"),
        "log_df": Parameter(
            label="df", to_label=exp, from_label=log, prior=normal(2.0, 1.0), typical=math.log(5)
        ),
    }

    def log_density(self, y: Array, eta: Array, log_tau2: Array, log_df: Array) -> Array:
        half = jnp.exp(log_df) / 2
        peak = (
            gamma_remainder(half + 0.5) - gamma_remainder(half) + (half + 0.5) * jnp.log1p(0.5 / half) - 0.5
        )
        misfit = (half + 0.5) * jnp.log1p((y - eta) ** 2 * jnp.exp(-log_tau2 - log_df))
        return peak - 0.5 * (log_tau2 + math.log(2 * math.pi)) - misfit

    def cumulative_logit(self, y: Any, eta: Any, log_tau2: Any, log_df: Any) -> Any:
        square = (y - eta) ** 2 * exp(-log_tau2) + 1e-15
        tail = log_expit(beta_logit(exp(log_df) / 2, 0.5, log_df - log(square))) - math.log(2)
        return libraries(eta)[0].where(y < eta, -1, 1) * (log_complement(tail) - tail)

    def sampler(self, random: Any, eta: Any, log_tau2: Any, log_df: Any) -> Any:
        half = exp(log_df) / 2
        precision = inside_support(random.standard_gamma(half, eta.shape) / half)
        return eta + exp(log_tau2 / 2) * random.standard_normal(eta.shape) * precision**-0.5

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return exp(sites["log_tau2"]) * (1 + 2 / (exp(sites["log_df"]) + 1))

    def noisy_log_density(self, y: Array, eta: Array, spread: Array, sites: SiteValues) -> Array:
        # An outlier gives the noise two modes, so sum instead over the log precision that makes a normal a t.
        half, variance = jnp.exp(sites["log_df"]) / 2, jnp.exp(sites["log_tau2"])
        square = (y - eta) ** 2 + jnp.zeros_like(spread * half * variance)
        low = -jnp.log1p((square + spread**2) / (2 * half * variance)) - 4 * half**-0.5 - 8 / (half + 0.5)
        high = jnp.log1p(5 * half**-0.5 + 8 / half)
        low, high = jax.lax.stop_gradient((low, high))
        u = low + (high - low) * np.linspace(0, 1, 48).reshape((-1,) + (1,) * low.ndim)
        log_variances = jnp.log(variance * jnp.exp(-u) + spread**2)
        terms = Normal().log_density(y, eta, log_variances) - half * exp_excess(u)
        return jax.nn.logsumexp(terms, axis=0) + jnp.log((high - low) / 47) - gamma_remainder(half)

    def nugget_obstacle(self, trials: np.ndarray) -> str:
        return "residual_scale already is the nugget"

    def centre_and_spread(self, y: np.ndarray, weights: np.ndarray, centred: bool) -> tuple[float, float]:
        # One wild value would set the mean and sd, and with them the priors of everything else.
        def median(values: np.ndarray) -> float:
            return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))

        centre = median(y) if centred else 0.0
        spread = 1.4826 * median(np.abs(y - centre))
        return (centre, spread) if spread > 0 else super().centre_and_spread(y, weights, centred)

    def working_response(self, y: np.ndarray, offset: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.clip(y - offset, -5, 5)
