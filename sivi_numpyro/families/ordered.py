"""Responses that a latent logistic variable, eta plus noise, cuts into ordered pieces."""

import re
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from sivi_numpyro.families.base import Family, Parameter, SiteValues, StandIn, normal
from sivi_numpyro.families.beta import Beta
from sivi_numpyro.families.binomial import Bernoulli
from sivi_numpyro.families.numerics.arrays import exp, expit, libraries, log, logit
from sivi_numpyro.families.numerics.tails import CERTAIN, log_complement, log_expit
from sivi_numpyro.families.values import CLOSED_PROPORTIONS, Values

# Each class adds a hyperparameter, and a response with more is better taken as a number.
MOST_CLASSES = 30


class Ordinal(Family):
    """The cumulative logit model (McCullagh, 1980): logit P(Y <= class k) = cut_k - eta.

    The first cut is 0, since the formula has the intercept, and each inner class adds its `width`.

    Attributes:
        scores: The number that stands for each class: its own if they are rising whole numbers, or else its
            position from 0.
    """

    name, link = "ordinal", "logit"

    def __init__(self, classes: Sequence[str] = ()) -> None:
        self.classes = tuple(classes)
        numbers = [int(name) for name in classes if re.fullmatch(r"-?[0-9]{1,7}", name)]
        is_numbered = len(numbers) == len(classes) and bool((np.diff(numbers) > 0).all())
        self.scores = scores = tuple(numbers if is_numbered else range(len(classes)))
        self.values = Values(
            "one of its classes",
            lambda y: np.isin(y, scores),
            constraints.integer_greater_than(min(scores, default=0)),
        )
        self.parameters = {
            f"log_width_{k}": Parameter(
                label=f"width_{k}",
                name=f"width({classes[k]})",
                to_label=exp,
                from_label=log,
                prior=normal(0.0, 1.5),
                typical=0.0,
            )
            for k in range(1, len(classes) - 1)
        }

    def log_density(self, y: Array, eta: Array, *log_widths: Array) -> Array:
        inner = zip(self.scores[1:], log_widths, strict=False)
        log_width = sum((jnp.where(y == score, one, 0) for score, one in inner), start=jnp.zeros_like(y))
        is_first, is_last = y == self.scores[0], y == self.scores[-1]
        return (
            jnp.where(is_first, 0, log_expit(eta - self._cut(y - 1, log_widths)))
            + jnp.where(is_last, 0, log_expit(self._cut(y, log_widths) - eta))
            + jnp.where(is_first | is_last, 0, log_complement(-jnp.exp(log_width)))
        )

    def cumulative_logit(self, y: Any, eta: Any, *log_widths: Any) -> Any:
        return libraries(eta)[0].where(y >= self.scores[-1], CERTAIN, self._cut(y, log_widths) - eta)

    def cumulative(self, y: Any, eta: Any, *extra: Any) -> Any:
        return expit(self.cumulative_logit(y, eta, *extra)) * (y >= self.scores[0])

    def sampler(self, random: Any, eta: Any, *log_widths: Any) -> Any:
        latent = eta + logit(random.random(eta.shape))
        return self._score([latent > cut for cut in _cuts(log_widths)])

    def mean(self, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return self._score([expit(eta - cut) for cut in _cuts(self.extra(sites, 1))])

    def chances(self, eta: np.ndarray, sites: SiteValues) -> np.ndarray:
        """The probability of each class, shape (classes, *eta.shape)."""
        below = np.array([expit(cut - eta) for cut in _cuts(self.extra(sites, 1))])
        return np.diff(below, axis=0, prepend=0, append=1)

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return np.pi**2 / 3

    def response_sd(self, eta: Any, sites: SiteValues, trials: Any, noise: Any) -> Any:
        deviations = np.subtract.outer(self.scores, self.mean(eta, sites))
        return np.sqrt((self.chances(eta, sites) * deviations**2).sum(axis=0) + 1e-12)

    def stand_in(self, site: str | None, y: np.ndarray, key: Any) -> StandIn | None:
        """Each class's mid-rank, on the logit scale and measured from the first cut."""
        if site is not None:
            return None
        which = np.searchsorted(self.scores, y)
        shares = (np.bincount(which, minlength=len(self.scores)) + 0.5) / (len(y) + len(self.scores) / 2)
        return StandIn(Bernoulli(), expit(logit(shares.cumsum() - shares / 2) - logit(shares[0]))[which])

    def pull(self, site: str | None, y: np.ndarray, trials: np.ndarray, key: Any) -> np.ndarray:
        return 1.0 * (y == self.scores[-1]) - (y == self.scores[0]) if site is None else np.zeros(len(y))

    def _cut(self, y: Any, log_widths: Sequence[Any]) -> Any:
        """The cut above the last class that is at most `y`."""
        return sum(exp(one) * (y >= score) for score, one in zip(self.scores[1:], log_widths, strict=False))

    def _score(self, past: Sequence[Any]) -> Any:
        """The score, or its mean, from whether each cut is passed, or the chance that it is."""
        return self.scores[0] + sum(
            int(step) * one for step, one in zip(np.diff(self.scores), past, strict=True)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ordinal) and other.classes == self.classes

    def __hash__(self) -> int:
        return hash(self.classes)


class OrderedBeta(Family):
    """The ordered beta model (Kubinec, 2023), for proportions that can be exactly 0 or 1.

    P(Y = 0) = expit(zero_cut - eta) and P(Y = 1) = expit(eta - zero_cut - width). Between those, Y is beta
    with mean expit(eta).
    """

    name, link, values = "ordered_beta", "logit", CLOSED_PROPORTIONS
    parameters = {
        **Beta.parameters,
        "zero_cut": Parameter(label="zero_cut", prior=normal(-2.0, 3.0), typical=-2.0),
        "log_width": Parameter(
            label="width", to_label=exp, from_label=log, prior=normal(1.4, 1.0), typical=1.4
        ),
    }

    def log_density(self, y: Array, eta: Array, log_precision: Array, cut: Array, log_width: Array) -> Array:
        zero, between, one = _log_pieces(eta, cut, log_width)
        is_between = (y > 0) & (y < 1)
        inner = between + Beta().log_density(jnp.where(is_between, y, 0.5), eta, log_precision)
        return jnp.where(is_between, inner, jnp.where(y > 0, one, zero))

    def cumulative_logit(self, y: Any, eta: Any, log_precision: Any, cut: Any, log_width: Any) -> Any:
        xp, (zero, between, one) = libraries(eta)[0], _log_pieces(eta, cut, log_width)
        inner = Beta().cumulative_logit(xp.where((y > 0) & (y < 1), y, 0.5), eta, log_precision)
        odds = xp.logaddexp(zero, between + log_expit(inner)) - xp.logaddexp(one, between + log_expit(-inner))
        return xp.where(y >= 1, CERTAIN, xp.where(y > 0, odds, cut - eta))

    def below(self, y: np.ndarray, eta: np.ndarray, *extra: Any) -> np.ndarray:
        # A beta of low precision has much of its mass within rounding error of 1.
        return np.where(y == 1, -np.expm1(_log_pieces(eta, *extra[1:])[2]), super().below(y, eta, *extra))

    def sampler(self, random: Any, eta: Any, log_precision: Any, cut: Any, log_width: Any) -> Any:
        latent = eta + logit(random.random(eta.shape)) - cut
        inner = Beta().sampler(random, eta, log_precision)
        return libraries(eta)[0].where(latent > exp(log_width), 1.0, inner * (latent > 0))

    def mean(self, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        _, between, one = _log_pieces(eta, sites["zero_cut"], sites["log_width"])
        return exp(one) + exp(between) * expit(eta)

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        _, between, one = _log_pieces(logit(mean), sites["zero_cut"], sites["log_width"])
        square = exp(one) + exp(between) * (mean**2 + self.slope(mean) / (1 + exp(sites["log_precision"])))
        return (abs(square - self.mean(logit(mean), sites) ** 2) + 1e-12) / self.slope(mean) ** 2


def _cuts(log_widths: Sequence[Any]) -> list[Any]:
    return list(accumulate(map(exp, log_widths), initial=0.0))


def _log_pieces(eta: Any, cut: Any, log_width: Any) -> tuple[Any, Any, Any]:
    """The log-probabilities of a latent variable below `cut`, within a width above it, and beyond."""
    beyond = eta - cut - exp(log_width)
    between = log_expit(eta - cut) + log_expit(-beyond) + log_complement(-exp(log_width))
    return log_expit(cut - eta), between, log_expit(beyond)
