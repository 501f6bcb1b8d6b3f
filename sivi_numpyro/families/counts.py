"""Counts with mean exp(eta)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from sivi_numpyro.families.base import Family, Parameter, SiteValues, normal
from sivi_numpyro.families.numerics.arrays import draw_counts, exp, inside_support, libraries, log
from sivi_numpyro.families.numerics.special import (
    LINEAR_BEYOND,
    Arrays,
    digamma_remainder,
    exp_excess,
    factorial_remainder,
    gamma_remainder,
    log_ratio,
    logistic_change,
    trigamma_remainder,
)
from sivi_numpyro.families.numerics.tails import beta_logit, gamma_logit
from sivi_numpyro.families.values import COUNTS


class Poisson(Family):
    name, link, values = "poisson", "log", COUNTS
    has_dispersion, overdispersion_advice = False, "the negbinomial family or a nugget"

    def log_density(self, y: Array, eta: Array) -> Array:
        return _poisson(y, eta)

    def log_density_change(self, y: Array, eta: Array, step: Array, *extra: Array) -> Array:
        return y * step - jnp.exp(eta) * jnp.expm1(step)

    def cumulative_logit(self, y: Any, eta: Any) -> Any:
        return -gamma_logit(y + 1, eta)

    def sampler(self, random: Any, eta: Any) -> Any:
        return draw_counts(random, exp(eta))

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return 1 / mean


class NegativeBinomial(Family):
    """The variance is mean + mean^2 / kappa."""

    name, link, values = "negbinomial", "log", COUNTS
    parameters = {
        "kappa": Parameter(
            label="kappa",
            prior=dist.Gamma(2.0, 1.0, validate_args=False),
            wider_prior=dist.LogNormal(1.0, 1.5, validate_args=False),
            typical=2.0,
            bounds=(0, np.inf),
        ),
    }

    def log_density(self, y: Array, eta: Array, kappa: Array) -> Array:
        return _negbinomial(y, eta, kappa)

    def log_density_change(self, y: Array, eta: Array, step: Array, *extra: Array) -> Array:
        (kappa,) = extra
        return logistic_change(y, kappa, eta - jnp.log(kappa), step)

    def cumulative_logit(self, y: Any, eta: Any, kappa: Any) -> Any:
        return beta_logit(kappa, y + 1, log(kappa) - eta)

    def sampler(self, random: Any, eta: Any, kappa: Any) -> Any:
        return draw_counts(random, exp(eta) * (random.standard_gamma(kappa, eta.shape) / kappa))

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return 1 / mean + 1 / sites["kappa"]


class LinearNegativeBinomial(Family):
    """The variance is mean (1 + phi): a negative binomial with kappa = mean / phi."""

    name, link, values = "negbinomial1", "log", COUNTS
    parameters = {
        "log_phi": Parameter(label="phi", to_label=exp, from_label=log, prior=normal(0.0, 2.0), typical=0.5)
    }

    def log_density(self, y: Array, eta: Array, log_phi: Array) -> Array:
        # A nearer lower limit than elsewhere, because second derivatives hold 1 / kappa^2.
        inner = jnp.clip(eta, -30, LINEAR_BEYOND)
        beyond = jnp.abs(eta - inner) * ((eta > 0) | (y > 0))
        return _negbinomial(y, inner, jnp.exp(inner - log_phi)) - beyond

    def cumulative_logit(self, y: Any, eta: Any, log_phi: Any) -> Any:
        return beta_logit(exp(libraries(eta)[0].clip(eta, -30, LINEAR_BEYOND) - log_phi), y + 1, -log_phi)

    def sampler(self, random: Any, eta: Any, log_phi: Any) -> Any:
        kappa = inside_support(exp(eta - log_phi))
        return draw_counts(random, exp(log_phi) * random.standard_gamma(kappa, eta.shape))

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return (1 + exp(sites["log_phi"])) / mean


@jax.custom_jvp
def _poisson(y: Array, eta: Array) -> Array:
    positive = jnp.maximum(y, 1)
    excess = exp_excess(eta - jnp.log(positive))
    return -jnp.where(y > 0, positive * excess, jnp.exp(eta)) - factorial_remainder(y)


@_poisson.defjvp
def _poisson_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    y, eta = primals
    return _poisson(y, eta), (y - jnp.exp(eta)) * tangents[1]


def _negbinomial_terms(y: Array, eta: Array, kappa: Array) -> Arrays:
    """Return the clipped eta, the mean, (y - mean) / (mean + kappa), and the log of one plus that."""
    inner = jnp.clip(eta, -LINEAR_BEYOND, LINEAR_BEYOND)
    mean = jnp.exp(inner)
    return inner, mean, (y - mean) / (mean + kappa), log_ratio(y + kappa, mean + kappa, y - mean)


@jax.custom_jvp
def _negbinomial(y: Array, eta: Array, kappa: Array) -> Array:
    inner, mean, residual, log_gain = _negbinomial_terms(y, eta, kappa)
    expected = (y + kappa) * (mean / (mean + kappa))
    fit = kappa * log_gain + jnp.where(y > 0, y * log_ratio(expected, y, -kappa * residual), 0)
    peak = gamma_remainder(y + kappa) - gamma_remainder(kappa) - factorial_remainder(y)
    return fit + peak + kappa * residual * (eta - inner)


@jax.custom_jvp
def _negbinomial_slopes(y: Array, eta: Array, kappa: Array) -> Arrays:
    """The derivatives of `_negbinomial` by eta and by kappa."""
    inner, _, residual, log_gain = _negbinomial_terms(y, eta, kappa)
    peak = digamma_remainder(y + kappa) - digamma_remainder(kappa)
    return kappa * residual, peak + (log_gain - residual) - jnp.maximum(eta - inner, 0)


@_negbinomial.defjvp
def _negbinomial_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    by_eta, by_kappa = _negbinomial_slopes(*primals)
    return _negbinomial(*primals), by_eta * tangents[1] + by_kappa * tangents[2]


@_negbinomial_slopes.defjvp
def _negbinomial_slopes_jvp(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    (y, eta, kappa), (_, d_eta, d_kappa) = primals, tangents
    _, mean, residual, _ = _negbinomial_terms(y, eta, kappa)
    share = mean / (mean + kappa)
    eta_eta = -(y + kappa) * share * (kappa / (mean + kappa))
    eta_kappa = residual * share
    kappa_kappa = trigamma_remainder(y + kappa) - trigamma_remainder(kappa) + residual**2 / (y + kappa)
    changes = eta_eta * d_eta + eta_kappa * d_kappa, eta_kappa * d_eta + kappa_kappa * d_kappa
    return _negbinomial_slopes(*primals), changes
