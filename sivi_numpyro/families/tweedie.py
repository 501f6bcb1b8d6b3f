"""Amounts that can be exactly zero, such as a catch or a rainfall."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.special import gammainc, gammaln, xlogy

from sivi_numpyro.families.base import Family, Parameter, SiteValues, floats, normal
from sivi_numpyro.families.counts import Poisson
from sivi_numpyro.families.numerics.arrays import draw_counts, exp, log
from sivi_numpyro.families.numerics.special import exp_excess
from sivi_numpyro.families.numerics.tails import CERTAIN, gamma_logit, log_expit
from sivi_numpyro.families.numerics.tweedie_series import log_peak
from sivi_numpyro.families.values import NONNEGATIVE


class Tweedie(Family):
    """A Poisson number of gamma amounts, with mean exp(eta) and variance phi mean^power."""

    name, link, values = "tweedie", "log", NONNEGATIVE
    parameters = {
        "log_phi": Parameter(
            label="phi",
            to_label=exp,
            from_label=log,
            prior=normal(0.0, 2.0),
            typical=0.5,
            unit_power=lambda sites: 2 - sites["power"],
            unit_needs=("power",),
        ),
        "power": Parameter(
            label="power", prior=dist.Uniform(1.05, 1.95, validate_args=False), typical=1.5, bounds=(1, 2)
        ),
    }

    def log_density(self, y: Array, eta: Array, log_phi: Array, power: Array) -> Array:
        return _log_density(y, eta, log_phi, power, _log_peak(jnp.where(y > 0, y, 1), log_phi, power))

    def log_likelihood(self, y: Any, eta: Any, *extra: Any) -> Array:
        """The series is most of the cost, and is summed only once for each distinct amount in the data."""
        if not isinstance(y, np.ndarray) or y.ndim != 1 or not y.size or any(map(np.ndim, extra)):
            return super().log_likelihood(y, eta, *extra)
        amounts, which = np.unique(np.where(y > 0, y, 1), return_inverse=True)
        # Their number is rounded up to a half or a quarter of the rows, so that similar tables share code.
        halvings = min((len(y) // len(amounts)).bit_length() - 1, 2)
        if not halvings:
            return super().log_likelihood(y, eta, *extra)
        peaks = _log_peak(*floats((np.resize(amounts, len(y) >> halvings), *extra)))
        return _log_density(*floats((y, eta, *extra, peaks[which])))

    def log_density_change(self, y: Array, eta: Array, step: Array, *extra: Array) -> Array:
        log_phi, power = extra
        rate = jnp.exp((2 - power) * eta - log_phi) / (2 - power)
        amount = y * jnp.exp((1 - power) * jnp.where(y > 0, eta, 0) - log_phi) / (power - 1)
        return -rate * jnp.expm1((2 - power) * step) - amount * jnp.expm1((1 - power) * step)

    def cumulative_logit(self, y: Array, eta: Array, log_phi: Array, power: Array) -> Array:
        """As `cumulative`, but in JAX, on the log scale and over 64 counts."""
        rate, shape, scale = _parts(eta, log_phi, power)
        stride = jnp.ceil(jnp.sqrt(rate) / 6).clip(min=1)
        steps = jnp.arange(64).reshape((-1,) + (1,) * jnp.ndim(y + rate))
        count = jax.lax.stop_gradient(jnp.maximum(jnp.round(rate) - 32 * stride, 0) + steps * stride)
        odds = gamma_logit(shape * jnp.maximum(count, 1), jnp.log(jnp.where(y > 0, y, 1) / scale))
        odds = jnp.where(count == 0, CERTAIN, jnp.where(y > 0, odds, -CERTAIN))
        masses = Poisson().log_density(count, jnp.log(rate))
        below, above = (jax.nn.logsumexp(masses + log_expit(side), axis=0) for side in (odds, -odds))
        return jnp.where(y > 0, below, -rate) - above

    def cumulative(self, y: Any, eta: Any, *extra: Any) -> Any:
        """Average the gamma distribution function over 128 counts that span the Poisson's mass."""
        if isinstance(eta, jax.Array):
            return super().cumulative(y, eta, *extra)
        rate, shape, scale = _parts(eta, *extra)
        stride, amount = np.ceil(np.sqrt(rate) / 8).clip(min=1), np.maximum(y, 0) / scale
        below = total = 0.0
        for step in range(128):
            count = np.maximum(np.round(rate) - 64 * stride, 0) + step * stride
            mass = exp(xlogy(count, rate) - rate - gammaln(count + 1))
            below = below + mass * np.where(count > 0, gammainc(shape * np.maximum(count, 1), amount), 1)
            total = total + mass
        return below / total * (y >= 0)

    def sampler(self, random: Any, eta: Any, log_phi: Any, power: Any) -> Any:
        rate, shape, scale = _parts(eta, log_phi, power)
        count = draw_counts(random, rate)
        return (count > 0) * scale * random.standard_gamma(shape * count.clip(min=1), eta.shape)

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return exp(sites["log_phi"]) * mean ** (sites["power"] - 2)


@jax.jit
def _log_peak(y: Array, log_phi: Array, power: Array) -> Array:
    """log(y times the density) at a positive `y`, if that is also the mean."""
    return log_peak((2 - power) * jnp.log(y) - log_phi - jnp.log(2 - power), (2 - power) / (power - 1))


@jax.jit
def _log_density(y: Array, eta: Array, log_phi: Array, power: Array, peak: Array) -> Array:
    shape = (2 - power) / (power - 1)
    log_y = jnp.log(jnp.where(y > 0, y, 1))
    log_unit = -log_phi - jnp.log(2 - power)
    log_rate, gap = (2 - power) * log_y + log_unit, eta - log_y
    misfit = exp_excess((2 - power) * gap) + shape * exp_excess((1 - power) * jnp.where(y > 0, gap, 0))
    return jnp.where(y > 0, peak - log_y - jnp.exp(log_rate) * misfit, -jnp.exp((2 - power) * eta + log_unit))


def _parts(eta: Any, log_phi: Any, power: Any) -> tuple[Any, Any, Any]:
    """The Poisson rate of the number of amounts, and the gamma shape and scale of each."""
    rate = exp((2 - power) * eta - log_phi) / (2 - power)
    return rate, (2 - power) / (power - 1), (power - 1) * exp((power - 1) * eta + log_phi)
