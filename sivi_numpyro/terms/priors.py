"""A term's scalar parameters, and the priors that users give them by their names in the summary."""

import ast
import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from sivi_numpyro.families.arrays import exp, expit
from sivi_numpyro.terms.effect import Draws

LOG_SD_PRIOR = (math.log(0.5), 1.0)

_DISTRIBUTIONS = (
    *("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Uniform", "TruncatedNormal", "TruncatedCauchy"),
    *("LogNormal", "LogUniform", "HalfNormal", "HalfCauchy", "Exponential", "Gamma", "InverseGamma", "Beta"),
)


# The inverse of each link, and the interval that it maps to.
_LINKS: dict[str, tuple[Any, tuple[float, float]]] = {
    "log": (exp, (0, math.inf)),
    "logit": (expit, (0, 1)),
    "atanh": (lambda x: 2 * expit(2 * x) - 1, (-1, 1)),
}


@dataclass(frozen=True, eq=False)
class Hyperparameter:
    """A scalar whose `link` is normal in standard units, unless the user has `given` it a prior.

    Attributes:
        name, variable: What the summary calls it, and what ArviZ does.
        normal: The mean and sd of its link.
        unit: Its value in the user's units when it is 1 in standard units.
    """

    name: str
    variable: str
    link: str
    normal: tuple[float, float]
    unit: float
    given: dist.Distribution | None

    def __post_init__(self) -> None:
        if self.given is not None:
            require_within(self.name, self.given, *_LINKS[self.link][1])

    def sample(self, origin: Any = None) -> Array:
        """Its NumPyro site, and its value in standard units.

        Measuring its link from an `origin` that other parameters set can straighten a ridge. The prior stays.
        """
        if self.given is not None:
            return (numpyro.sample(self.variable, self.given) / np.array([self.unit]))[0]
        site, (mean, sd) = f"{self.link}_{self.variable}", self.normal
        if origin is None:
            return _LINKS[self.link][0](numpyro.sample(site, dist.Normal(mean, sd)))
        latent = numpyro.sample(f"{site}_latent", dist.Normal(mean - origin, sd))
        return _LINKS[self.link][0](numpyro.deterministic(site, origin + latent))

    def values(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Its draws in the user's units, shape (S,), from those of the model's sites."""
        if self.given is not None:
            return draws[self.variable]
        return self.unit * _LINKS[self.link][0](draws[f"{self.link}_{self.variable}"])

    def reported(self, draws: Mapping[str, np.ndarray]) -> Draws:
        return Draws(self.variable, self.values(draws), rows=[self.name])


def bounds_of(prior: dist.Distribution) -> tuple[float, float]:
    support = prior.support
    return float(getattr(support, "lower_bound", -math.inf)), float(getattr(support, "upper_bound", math.inf))


def require_within(name: str, prior: dist.Distribution, low: float, high: float) -> None:
    """Raise unless `prior` keeps to the values that the parameter `name` can take."""
    lowest, highest = bounds_of(prior)
    if lowest < low or highest > high:
        raise ValueError(f"priors: {name} lies between {low:g} and {high:g}, and so must its prior")


def prior_as_text(name: str, prior: Any) -> str:
    """A scalar NumPyro distribution, or text such as "Normal(0, 2)", as checked text that can be saved."""
    if isinstance(prior, dist.Distribution) and prior.shape() == ():
        is_truncated = "Truncated" in type(prior).__name__
        base: Any = getattr(prior, "base_dist", prior) if is_truncated else prior
        family = "Truncated" * is_truncated + type(base).__name__
        if family in _DISTRIBUTIONS:
            keys = [
                key for key in inspect.signature(getattr(dist, family)).parameters if key != "validate_args"
            ]
            values = {key: getattr(prior, key, getattr(base, key, None)) for key in keys}
            prior = f"{family}({', '.join(f'{k}={float(v)}' for k, v in values.items() if v is not None)})"
    try:
        prior_from_text(prior)
    except (ValueError, SyntaxError, TypeError, AttributeError):
        raise ValueError(
            f"priors: {name} needs one scalar distribution with valid arguments, such as Normal(0, 2), and "
            f"not {prior!r:.60}; the distributions are {', '.join(_DISTRIBUTIONS)}"
        ) from None
    return prior


def prior_from_text(text: str) -> dist.Distribution:
    call: Any = ast.parse(text.strip(), mode="eval").body
    if call.func.id not in _DISTRIBUTIONS:
        raise ValueError(text)
    options = {option.arg: float(ast.literal_eval(option.value)) for option in call.keywords}
    arguments = [float(ast.literal_eval(argument)) for argument in call.args]
    prior = getattr(dist, call.func.id)(*arguments, **options, validate_args=True)
    if not bounds_of(prior)[0] < bounds_of(prior)[1]:
        raise ValueError(text)
    return getattr(dist, call.func.id)(*arguments, **options, validate_args=False)
