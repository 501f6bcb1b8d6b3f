"""What a family states, and the NumPyro distribution that follows from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from sivi_numpyro.families.links import LINKS
from sivi_numpyro.families.numerics.arrays import JaxGenerator, exp, expit, identity, libraries, log, logit
from sivi_numpyro.families.values import Values

SiteValues = Mapping[str, Any]
# Stands for the right side of the main formula.
SAME_FORMULA = "."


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
        unit_needs: The other sites that `unit_power` reads.
        name: Its row in the summary, where that is not its label.
        formula: The right side that it has if the user gives it none. Its site is then its linear predictor.
        takes_offset: Whether the main formula's offset goes to it, and not to the main predictor.
    """

    label: str
    to_label: Callable[[Any], Any] = identity
    from_label: Callable[[Any], Any] = identity
    prior: dist.Distribution
    wider_prior: dist.Distribution | None = None
    typical: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    unit_power: Callable[[SiteValues], Any] = lambda sites: 0
    unit_needs: tuple[str, ...] = ()
    name: str = ""
    formula: str | None = None
    takes_offset: bool = False

    @property
    def row(self) -> str:
        return self.name or self.label

    def from_link(self, eta: Any) -> Any:
        """The site's value where its formula gives `eta`, the log of the label or its bounded logit."""
        if self._is_link:
            return eta
        low, high = self._limits
        return self.from_label(exp(eta) if high == np.inf else low + (high - low) * expit(eta))

    def to_link(self, site: Any) -> Any:
        """The inverse of `from_link`."""
        if self._is_link:
            return site
        (low, high), label = self._limits, self.to_label(site)
        return log(label) if high == np.inf else logit((label - low) / (high - low))

    @property
    def _is_link(self) -> bool:
        is_real = self.to_label is identity and self.bounds == (-np.inf, np.inf)
        return is_real or self.formula is not None or self.to_label in (exp, expit)

    @property
    def _limits(self) -> tuple[float, float]:
        is_uniform = isinstance(self.prior, dist.Uniform)
        return (float(self.prior.low), float(self.prior.high)) if is_uniform else (0, np.inf)  # type: ignore[attr-defined]

    @property
    def formula_prior(self) -> dist.Distribution:
        """Its prior for a response in standard units."""
        return self.wider_prior or self.prior


def normal(loc: float, scale: float) -> dist.Distribution:
    """A prior that can be made on import: checking its arguments would start JAX's devices."""
    return dist.Normal(loc, scale, validate_args=False)


class StandIn(NamedTuple):
    """A plain regression that is roughly what the data say of one linear predictor.

    It sets that predictor's units and coordinates, and is no part of the model.

    Attributes:
        y, weights: For its own rows.
        rows, of_row: Which of the family's rows those are, and which of them each of the family's takes.
            None if they are the same.
        is_exact: Whether it is a true margin of the model, so that its residuals can be checked.
    """

    family: "Family"
    y: np.ndarray
    rows: np.ndarray | None = None
    of_row: np.ndarray | None = None
    weights: Any = 1.0
    is_exact: bool = False


class Family:
    """One response family. A subclass sets the attributes, and writes `link_noise` and three functions:

    - `log_density(y, eta, *extra)`, in JAX, for floating-point arguments that broadcast together;
    - `cumulative_logit(y, eta, *extra)`, which is logit P(Y <= y) for one of its values, in NumPy or JAX;
    - `sampler(random, eta, *extra)`, from a `numpy.random.Generator` or a `JaxGenerator`.

    `extra` is the values of `parameters` in order, and then the trials if it has any. Other methods take
    `sites`, by name. Each value is a number, or an array that broadcasts with `eta`.

    Attributes:
        link: A key of `LINKS`.
        values: What the response can be.
        parameters: Its sample sites, by name.
        has_dispersion: Whether it can widen to take up variation that the linear predictor misses.
        overdispersion_advice: What to try if the data vary more than it allows; empty if that is not checked.
        main: The name of the linear predictor `eta`, if the family always has others.
        predicts_main: Whether users mean `main_mean`, and not the expected response, when they predict.
        key: The option that names a column of labels, whose codes it reads from `sites["key"]`.
        couples_rows: Whether rows with the same key depend on each other. It then has `given_earlier`.
        integrates: Whether noise in `eta` can be integrated out of each row.
    """

    name: str
    link: str
    values: Values
    parameters: Mapping[str, Parameter] = {}
    has_trials = False
    has_dispersion = True
    overdispersion_advice = main = key = ""
    predicts_main = couples_rows = False
    integrates = True
    given_earlier: Callable[..., np.ndarray]
    log_density: Callable[..., Array]
    cumulative_logit: Callable[..., Any]
    sampler: Callable[..., Any]

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        """The variance of one observation carried to the link scale, where the inverse link gives `mean`."""
        raise NotImplementedError

    def reading(self, y: Array, sites: SiteValues, trials: Any) -> tuple[Array, Any]:
        """Roughly the `eta` that `y` alone suggests, which may not be finite, and its variance; in JAX."""
        pad = 0.5 if self.can_be_zero else 0.0
        trials = trials + 2 * pad if self.is_probability else 1
        mean = (y + pad) / trials
        return self.apply_link(mean), self.link_noise(mean, sites, trials)

    def cumulative(self, y: Any, eta: Any, *extra: Any) -> Any:
        """P(Y <= y) for any number y, in NumPy or JAX as `eta` is."""
        xp = libraries(eta)[0]
        y = xp.floor(y) if self.values.constraint.is_discrete else y
        is_under = (self.link != "identity") & (y < 0 if self.can_be_zero else y <= 0)
        with np.errstate(divide="ignore", over="ignore"):
            return xp.where(
                is_under, 0, expit(self.cumulative_logit(xp.where(is_under, 1.0, y), eta, *extra))
            )

    def below(self, y: np.ndarray, eta: np.ndarray, *extra: Any) -> np.ndarray:
        """P(Y < y), in NumPy."""
        return self.cumulative(np.where(y == 0, -1e-300, np.nextafter(y, -np.inf)), eta, *extra)

    def mean(self, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        """The expected response, counting trials and extra zeros, in NumPy or JAX as `eta` is."""
        return self.inverse_link(eta) * trials if self.has_trials else self.inverse_link(eta)

    def main_mean(self, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        """What the main linear predictor stands for, where users ask for that part alone."""
        return self.mean(eta, sites, trials)

    def main_needs(self) -> list[str]:
        """The sites that `main_mean` may read."""
        return [] if self.mean_follows_link else list(self.parameters)

    def response_sd(self, eta: Any, sites: SiteValues, trials: Any, noise: Any) -> Any:
        """Roughly the sd of the response over its trials, where `eta` has `noise` of this variance."""
        mean = eta if self.link == "identity" else self.inner_mean(np.clip(eta, -25, 25))
        return self.slope(mean) * np.sqrt(self.link_noise(mean, sites, trials) + noise)

    def stand_in(self, site: str | None, y: np.ndarray, key: Any) -> StandIn | None:
        """For the linear predictor of `site`, or the main one; None if `y` gives no rough reading of it."""
        return StandIn(self, y, is_exact=True) if site is None else None

    def by_source(self, key: Any) -> list[tuple[str, "Family", Any]]:
        """The label, the family and the rows of each source that occurs in `key` (n,). A lone one has all."""
        return [("", self, slice(None))]

    def split(self, sites: SiteValues) -> list[tuple[np.ndarray, "Family", SiteValues]]:
        """The rows, family and sites of simpler families that share out its rows; empty if there are none."""
        return []

    def pull(self, site: str | None, y: np.ndarray, trials: np.ndarray, key: Any) -> np.ndarray:
        """The side, -1 or 1, to which a row's likelihood rises without end in a predictor, or 0; shape (n,).

        The predictor is that of `site`, or the main one. Rows that all pull one way are separated.
        """
        if site is not None or not self.can_be_zero:
            return np.zeros(len(y))
        return 1.0 * (self.is_probability & (y == trials)) - (y == 0)

    def log_likelihood(self, y: Any, eta: Any, *extra: Any) -> Array:
        """`log_density` for numbers of any type. Here `y` may still be the data, in NumPy."""
        return _log_density(self, y, eta, *extra)

    def log_density_change(self, y: Array, eta: Array, step: Array, *extra: Array) -> Array:
        """`log_density` at `eta + step` less that at `eta`. A closed form makes quadrature much cheaper."""
        return _log_density(self, y, eta + step, *extra) - _log_density(self, y, eta, *extra)

    def __init_subclass__(cls) -> None:
        # An inherited closed form would belong to another density.
        for name in ("log_density_change", "log_likelihood"):
            if "log_density" in vars(cls) and name not in vars(cls):
                setattr(cls, name, getattr(Family, name))

    def noisy_log_density(self, y: Array, eta: Array, spread: Array, sites: SiteValues) -> Array | None:
        """The log-density when `eta` has Gaussian noise of sd `spread`, or None to leave it to quadrature."""
        found = self.widened(eta, spread, sites)
        return found and self.log_density(y, found[0], *self.extra(found[1], 1))

    def widened(self, eta: Array, spread: Array, sites: SiteValues) -> tuple[Array, SiteValues] | None:
        """The `eta` and `sites` at which it has that noise built in, if the family is closed under it."""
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
    def is_continuous(self) -> bool:
        """Whether a response has a density, so that two equal ones are copies and no coincidence."""
        return not self.values.constraint.is_discrete

    @property
    def has_units(self) -> bool:
        """Whether the response may be divided by a number, which only moves the family's parameters."""
        return self.is_continuous

    @property
    def can_be_zero(self) -> bool:
        """Whether a response can sit where the link function is infinite."""
        return self.link != "identity" and bool(self.values.allows(np.zeros(())))

    def labelled(self, sites: SiteValues) -> dict[str, Any]:
        """The parameters under the names, and on the scales, of summaries and saved fits."""
        return {p.label: p.to_label(sites[site]) for site, p in self.parameters.items() if site in sites}

    def draw(self, random: Any, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        """One response for each element of `eta`, from a `numpy.random.Generator`."""
        return self.sampler(random, eta, *self.extra(sites, trials))

    def distribution(self, eta: Any, sites: SiteValues, trials: Any = 1, weights: Any = None) -> Any:
        """The response's distribution. `weights` multiply its log-density and change nothing else."""
        return Response(self, eta, self.extra(sites, trials), weights)

    def extra(self, sites: SiteValues, trials: Any) -> tuple[Any, ...]:
        """The arguments that follow `eta` in this family's functions."""
        return tuple(sites[name] for name in self.parameters) + (trials,) * self.has_trials

    def sites_of(self, extra: tuple[Any, ...]) -> dict[str, Any]:
        """The inverse of `extra`, but for the trials."""
        return dict(zip(self.parameters, extra, strict=False))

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
        if self.family.has_trials and self.family.values.constraint.is_discrete:
            return constraints.integer_interval(0, self.extra[-1])
        return self.family.values.constraint

    @property
    def mean(self) -> Array:
        sites = self.family.sites_of(self.extra)
        trials = self.extra[-1] if self.family.has_trials else 1
        return jnp.broadcast_to(self.family.mean(jnp.asarray(self.eta), sites, trials), self.batch_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        log_density = self.family.log_likelihood(value, self.eta, *self.extra)
        return log_density if self.weights is None else self.weights * log_density

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return _sample(self.family, sample_shape + self.batch_shape, key, self.eta, *self.extra)

    def cdf(self, value: Any) -> Any:
        """P(Y <= value). Outside `jit` SciPy computes it in float64, which large counts need."""
        arrays = (value, self.eta, *self.extra)
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            return self.family.cumulative(*floats(arrays))
        return self.family.cumulative(*(np.asarray(array, np.float64) for array in arrays))


def floats(arrays: tuple[Any, ...]) -> list[Array]:
    return [jnp.asarray(array, jnp.result_type(float)) for array in arrays]


# Under jit a density is traced and differentiated once per shape, however often the model is run.
@partial(jax.jit, static_argnums=0)
def _log_density(family: Family, *arrays: Array) -> Array:
    return family.log_density(*floats(arrays))


@partial(jax.jit, static_argnums=(0, 1))
def _sample(family: Family, shape: tuple[int, ...], key: Array, *arrays: Array) -> Array:
    eta, *extra = floats(arrays)
    return family.sampler(JaxGenerator(key), jnp.broadcast_to(eta, shape), *extra)
