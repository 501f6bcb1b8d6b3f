"""What a family states, and the NumPyro distribution that follows from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from sivi_numpyro.families.arrays import JaxGenerator, identity
from sivi_numpyro.families.links import LINKS
from sivi_numpyro.families.values import Values

Sites = Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """A scalar sample site of a family.

    Attributes:
        label: Its name in summaries and saved fits.
        to_label, from_label: The map from the site's value to the one reported, and back, in NumPy or JAX.
        prior: Its default prior in `BasisSGLMM`.
        wider_prior: Its prior in formulas, where the paper's, which suits its simulations, is too narrow.
        typical: The value that `simulate` gives it.
        bounds: The open interval of the site's values.
        unit_power: Given all sites, how far it moves when the log of the response moves by one.
    """

    label: str
    to_label: Callable[[Any], Any] = identity
    from_label: Callable[[Any], Any] = identity
    prior: dist.Distribution
    wider_prior: dist.Distribution | None = None
    typical: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    unit_power: Callable[[Sites], Any] = lambda sites: 0

    @property
    def formula_prior(self) -> dist.Distribution:
        """Its prior for a response in standard units."""
        return self.wider_prior or self.prior


def normal(loc: float, scale: float) -> dist.Distribution:
    """A prior that can be made on import: checking its arguments would start JAX's devices."""
    return dist.Normal(loc, scale, validate_args=False)


class Family:
    """One response family. A subclass sets the attributes, and writes `link_noise` and three functions:

    - `log_density(y, eta, *extra)`, in JAX, for floating-point arguments that broadcast together;
    - `cumulative(y, eta, *extra)`, which is P(Y <= y), in NumPy or JAX as `eta` is;
    - `sampler(random, eta, *extra)`, from a `numpy.random.Generator` or a `JaxGenerator`.

    `extra` is the values of `parameters` in order, and then the trials if it has any. Other methods take
    `sites`, by name. Each value is a number, or an array that broadcasts with `eta`.

    Attributes:
        link: A key of `LINKS`.
        values: What the response can be.
        parameters: Its sample sites, by name.
        has_dispersion: Whether it can widen to take up variation that the linear predictor misses.
        overdispersion_advice: What to try if the data vary more than it allows; empty if that is not checked.
    """

    name: str
    link: str
    values: Values
    parameters: Mapping[str, Parameter] = {}
    has_trials = False
    has_dispersion = True
    overdispersion_advice = ""
    log_density: Callable[..., Array]
    cumulative: Callable[..., Any]
    sampler: Callable[..., Any]

    def link_noise(self, mean: Any, sites: Sites, trials: Any = 1) -> Any:
        """The variance of one observation carried to the link scale, where the inverse link gives `mean`."""
        raise NotImplementedError

    def mean(self, eta: Any, sites: Sites, trials: Any = 1) -> Any:
        """The expected response, counting trials and extra zeros, in NumPy or JAX as `eta` is."""
        return self.inverse_link(eta) * trials if self.has_trials else self.inverse_link(eta)

    def noisy_log_density(self, y: Array, eta: Array, spread: Array, sites: Sites) -> Array | None:
        """The log-density when `eta` has Gaussian noise of sd `spread`, or None to leave it to quadrature."""
        return None

    def nugget_obstacle(self, trials: np.ndarray) -> str:
        """Why noise on the link scale cannot be learnt from one row for each site; empty if it can."""
        return ""

    def centre_and_spread(self, y: np.ndarray, weights: np.ndarray, centred: bool) -> tuple[float, float]:
        """The origin (zero unless `centred`) and unit that standardise a response with the identity link."""
        centre = float(np.average(y, weights=weights)) * centred
        return centre, float(np.sqrt(np.average((y - centre) ** 2, weights=weights)))

    def working_response(self, y: np.ndarray, offset: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """A rough reading of `eta - offset` from each standardised row alone, for least squares."""
        if self.link == "identity":
            return y - offset
        mean, counted = self.inner_mean(offset), np.maximum(trials, 1)
        # Pulling towards the mean before the link and pushing back after it keeps zeros finite.
        pull = 1 + 1 / (self.slope(mean) * counted) if self.can_be_zero else 1
        pulled = mean + (y / counted - mean) / pull
        return np.clip(pull * (self.apply_link(pulled) - self.apply_link(mean)), -1e3, 1e3)

    def apply_link(self, mean: Any) -> Any:
        return LINKS[self.link].apply(mean)

    def inverse_link(self, eta: Any) -> Any:
        return LINKS[self.link].inverse(eta)

    def inner_mean(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link, kept off the values at which the link is infinite."""
        return np.clip(self.inverse_link(eta), 1e-12, 1 - 1e-12 if self.is_probability else None)

    def slope(self, mean: Any) -> Any:
        """The derivative of the inverse link where it equals `mean`."""
        return LINKS[self.link].slope(mean)

    @property
    def is_probability(self) -> bool:
        """Whether the inverse link lies between 0 and 1."""
        return LINKS[self.link].log_odds is not None

    @property
    def mean_follows_link(self) -> bool:
        """Whether the expected response depends on the linear predictor and on no other parameter."""
        return type(self).mean is Family.mean or not self.parameters

    @property
    def can_be_zero(self) -> bool:
        """Whether a response can sit where the link function is infinite."""
        return self.link != "identity" and bool(self.values.allows(np.zeros(())))

    @property
    def formula_priors(self) -> dict[str, dist.Distribution]:
        """The prior of each site for a response in standard units."""
        return {site: parameter.formula_prior for site, parameter in self.parameters.items()}

    def labelled(self, sites: Sites) -> dict[str, Any]:
        """The parameters under the names, and on the scales, of summaries and saved fits."""
        return {p.label: p.to_label(sites[site]) for site, p in self.parameters.items()}

    def from_labelled(self, labelled: Mapping[str, Any]) -> dict[str, Any]:
        """The inverse of `labelled`."""
        return {site: p.from_label(labelled[p.label]) for site, p in self.parameters.items()}

    def draw(self, random: Any, eta: Any, sites: Sites, trials: Any = 1) -> Any:
        """One response for each element of `eta`, from a `numpy.random.Generator`."""
        return self.sampler(random, eta, *self.extra(sites, trials))

    def distribution(self, eta: Any, sites: Sites, trials: Any = 1, weights: Any = None) -> "Response":
        """The response's distribution. `weights` multiply its log-density and change nothing else."""
        return Response(self, eta, self.extra(sites, trials), weights)

    def extra(self, sites: Sites, trials: Any) -> tuple[Any, ...]:
        """The arguments that follow `eta` in this family's functions."""
        return tuple(sites[name] for name in self.parameters) + (trials,) * self.has_trials

    # Copies of a family are equal, so that they share compiled code.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return f"<{self.name} family>"


class Response(dist.Distribution):
    """A family's distribution at the linear predictor `eta`. Made by `Family.distribution`."""

    pytree_data_fields = ("eta", "extra", "weights")
    pytree_aux_fields = ("family",)

    def __init__(self, family: Family, eta: Any, extra: tuple[Any, ...], weights: Any = None) -> None:
        # Parameters are left unbroadcast, so that terms without y or eta are computed once and not per row.
        self.family, self.eta, self.extra, self.weights = family, eta, extra, weights
        shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves((eta, extra, weights))))
        super().__init__(batch_shape=shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        if self.family.has_trials:
            return constraints.integer_interval(0, self.extra[-1])
        return self.family.values.constraint

    @property
    def mean(self) -> Array:
        sites = dict(zip(self.family.parameters, self.extra, strict=False))
        trials = self.extra[-1] if self.family.has_trials else 1
        return jnp.broadcast_to(self.family.mean(jnp.asarray(self.eta), sites, trials), self.batch_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        log_density = _log_density(self.family, value, self.eta, *self.extra)
        return log_density if self.weights is None else self.weights * log_density

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return _sample(self.family, sample_shape + self.batch_shape, key, self.eta, *self.extra)

    def cdf(self, value: Any) -> Any:
        """P(Y <= value). Outside `jit` SciPy computes it in float64, which large counts need."""
        arrays = (value, self.eta, *self.extra)
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            return self.family.cumulative(*_floats(arrays))
        return self.family.cumulative(*(np.asarray(array, np.float64) for array in arrays))


def _floats(arrays: tuple[Any, ...]) -> list[Array]:
    return [jnp.asarray(array, jnp.result_type(float)) for array in arrays]


# Under jit a density is traced and differentiated once per shape, however often the model is run.
@partial(jax.jit, static_argnums=0)
def _log_density(family: Family, *arrays: Array) -> Array:
    return family.log_density(*_floats(arrays))


@partial(jax.jit, static_argnums=(0, 1))
def _sample(family: Family, shape: tuple[int, ...], key: Array, *arrays: Array) -> Array:
    eta, *extra = _floats(arrays)
    return family.sampler(JaxGenerator(key), jnp.broadcast_to(eta, shape), *extra)
