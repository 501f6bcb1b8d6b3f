"""A term's scalar parameters, and the priors that users give them by their names in the summary."""

import ast
import inspect
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr
from numpyro.distributions import constraints

from sivi_numpyro.families.numerics.arrays import exp, expit
from sivi_numpyro.terms.effect import Draws

# In standard units: with probability 0.95 an sd is between 0.07 and 3.5.
LOG_SD_PRIOR = (math.log(0.5), 1.0)
# The sd of the noise in `SoftlyCut`, which blurs a cut in a log range by a tenth.
_SOFTNESS = 0.1

_DISTRIBUTIONS = (
    *("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Uniform", "TruncatedNormal", "TruncatedCauchy"),
    *("LogNormal", "LogUniform", "HalfNormal", "HalfCauchy", "Exponential", "Gamma", "InverseGamma", "Beta"),
)
# The rows of a summary that "PC" suits, after any part's name, and what it stands for there.
_PC_BY_ROW = {
    "PCSd": r"([^(]*: )?((\w+_)?sd|sdlog|residual_scale)( ?\(.*)?",
    "PCRange": r"([^(]*: )?(\w+_)?range( ?\(.*)?",
}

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
        least: Where that normal is cut off below, if it is; shape (1,).
        start: The link's value at which a fit sets out, if not that mean.
    """

    name: str
    variable: str
    link: str
    normal: tuple[float, float]
    unit: float
    given: dist.Distribution | None
    least: np.ndarray | None = None
    start: float | None = None

    def __post_init__(self) -> None:
        if self.given is not None:
            require_within(self.name, self.given, *_LINKS[self.link][1])

    def sample(self, **infer: Any) -> Array:
        """Its NumPyro site, and its value in standard units. `infer` has hints for a `Listener`."""
        if self.given is not None:
            value = (numpyro.sample(self.variable, self.given, infer=infer) / np.array([self.unit]))[0]
            # Coefficients are fitted in units of their sd, so a term is turned off by a tiny one.
            return value + 1e-7 * (value == 0) if isinstance(self.given, Known) else value
        (loc, scale), site, inverse = self.normal, f"{self.link}_{self.variable}", _LINKS[self.link][0]
        infer["start"] = loc if self.start is None else self.start
        law = dist.Normal(loc, scale) if self.least is None else SoftlyCut(loc, scale, self.least)
        return inverse(numpyro.sample(site, law, infer=infer))

    def values(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Its draws in the user's units, shape (S,), from those of the model's sites."""
        if self.given is not None:
            return draws[self.variable]
        return self.unit * _LINKS[self.link][0](draws[f"{self.link}_{self.variable}"])

    def reported(self, draws: Mapping[str, np.ndarray]) -> Draws:
        return Draws(self.variable, self.values(draws), rows=[self.name])


class SoftlyCut(dist.Distribution):
    """A normal above `low` (1,), plus a little normal noise: the extended skew-normal (Azzalini, 1985).

    A sharp cut would give the samplers a long tail in the logarithm of the distance from it.
    """

    pytree_data_fields = ("loc", "scale", "low")
    support = constraints.real

    def __init__(self, loc: float, scale: float, low: np.ndarray) -> None:
        self.loc, self.scale, self.low = loc, scale, low
        super().__init__(validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        first, second = jax.random.split(key)
        cut = dist.TruncatedNormal(self.loc, self.scale, low=self.low[0]).sample(first, sample_shape)
        return cut + _SOFTNESS * jax.random.normal(second, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        total, low = (self.scale**2 + _SOFTNESS**2) ** 0.5, jnp.asarray(self.low)[0]
        share = (self.scale / total) ** 2
        above = log_ndtr((self.loc + share * (value - self.loc) - low) / (_SOFTNESS * share**0.5))
        return dist.Normal(self.loc, total).log_prob(value) + above - log_ndtr((self.loc - low) / self.scale)


class Known(dist.Delta):
    """A value that is given for a simulation, in the place of a prior."""


def bounds_of(prior: dist.Distribution) -> tuple[float, float]:
    support = prior.support
    return float(getattr(support, "lower_bound", -math.inf)), float(getattr(support, "upper_bound", math.inf))


def require_within(name: str, prior: dist.Distribution, low: float, high: float) -> None:
    """Raise unless `prior` keeps to the values that the parameter `name` can take."""
    if isinstance(prior, Known):
        if not low <= float(prior.v) <= high:
            raise ValueError(
                f"values: {name} lies between {low:g} and {high:g}, and not at {float(prior.v):g}"
            )
        return
    lowest, highest = bounds_of(prior)
    if lowest < low or highest > high:
        raise ValueError(f"priors: {name} lies between {low:g} and {high:g}, and so must its prior")


def prior_as_text(name: str, prior: Any) -> str:
    """A scalar NumPyro distribution, or text such as "Normal(0, 2)", as checked text that can be saved."""
    if isinstance(prior, dist.Distribution) and prior.shape() == ():
        is_truncated = "Truncated" in type(prior).__name__
        base: Any = getattr(prior, "base_dist", prior) if is_truncated else prior
        family = ("Truncated" if is_truncated else "") + type(base).__name__
        if family in _DISTRIBUTIONS:
            keys = [
                key for key in inspect.signature(getattr(dist, family)).parameters if key != "validate_args"
            ]
            values = {key: getattr(prior, key, getattr(base, key, None)) for key in keys}
            prior = f"{family}({', '.join(f'{k}={float(v)}' for k, v in values.items() if v is not None)})"
    if isinstance(prior, str) and (short := re.match(r"\s*PC\s*\(", prior)):
        meant = [kind for kind, rows in _PC_BY_ROW.items() if re.fullmatch(rows, str(name))]
        if not meant:
            raise ValueError(f"priors: PC is a prior for an sd or a range, and {name} is neither")
        prior = f"{meant[0]}({prior[short.end() :]}"
    try:
        prior_from_text(prior)
    except (ValueError, SyntaxError, TypeError, AttributeError):
        raise ValueError(
            f"priors: {name} needs one scalar distribution with valid arguments, such as Normal(0, 2), and "
            f"not {prior!r:.60}; the distributions are {', '.join(_DISTRIBUTIONS)}, and PC(u, alpha) with "
            "u > 0 and 0 < alpha < 1, which means P(sd > u) = alpha or P(range < u) = alpha"
        ) from None
    return prior


def prior_from_text(text: str) -> dist.Distribution:
    call: Any = ast.parse(text.strip(), mode="eval").body
    if call.func.id not in (*_DISTRIBUTIONS, *_PC_BY_ROW):
        raise ValueError(text)
    options = {option.arg: float(ast.literal_eval(option.value)) for option in call.keywords}
    arguments = [float(ast.literal_eval(argument)) for argument in call.args]
    if call.func.id in _PC_BY_ROW:
        return _penalised_complexity(call.func.id, *arguments, **options)
    prior = getattr(dist, call.func.id)(*arguments, **options, validate_args=True)
    if not bounds_of(prior)[0] < bounds_of(prior)[1]:
        raise ValueError(text)
    return getattr(dist, call.func.id)(*arguments, **options, validate_args=False)


def _penalised_complexity(kind: str, /, u: float, alpha: float) -> dist.Distribution:
    """The prior with P(sd > u) = alpha, or P(range < u) = alpha.

    It is exponential in the distance from the simplest model: in an sd (Simpson and others, 2017), and in one
    over the range of a Matérn field in the plane (Fuglstad and others, 2019).
    """
    if not (0 < u < math.inf and 0 < alpha < 1):
        raise ValueError(kind)
    if kind == "PCSd":
        return dist.Exponential(-math.log(alpha) / u, validate_args=False)
    return dist.InverseGamma(1.0, -math.log(alpha) * u, validate_args=False)
