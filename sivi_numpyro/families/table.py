"""The table of response families, and the NumPyro distribution that a row of it defines."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from sivi_numpyro.families import densities, variates


@dataclass(frozen=True)
class Values:
    """A set of allowed values: in words, as a NumPy test of finite values, and as a NumPyro constraint."""

    wording: str
    allows: Callable[[np.ndarray], np.ndarray]
    constraint: constraints.Constraint


REAL = Values("finite", np.isfinite, constraints.real)
POSITIVE = Values("positive", lambda y: y > 0, constraints.positive)
NONNEGATIVE = Values("zero or positive", lambda y: y >= 0, constraints.nonnegative)
BINARY = Values("0 or 1", lambda y: (y == 0) | (y == 1), constraints.boolean)
COUNTS = Values(
    "a whole number, zero or more", lambda y: (y >= 0) & (y == np.floor(y)), constraints.nonnegative_integer
)
PROPORTIONS = Values("strictly between 0 and 1", lambda y: (y > 0) & (y < 1), constraints.unit_interval)

# The open intervals of the parameters that cannot take every real value.
BOUNDS = {"kappa": (0, np.inf), "power": (1, 2)}


@dataclass(frozen=True)
class Parameter:
    """A scalar sample site of a family: its default prior, and the value that `simulate` gives it."""

    prior: dist.Distribution
    typical: float


@dataclass(frozen=True, eq=False)
class Family:
    """One response family.

    `log_density(y, eta, *extra)`, `cumulative(y, eta, *extra)` and `sampler(random, eta, *extra)` take the
    values of `parameters` in order, or the trials. The methods take those values by site name instead.
    """

    name: str
    link: str
    values: Values
    log_density: Callable[..., Array]
    cumulative: Callable[..., Any]
    sampler: Callable[..., Any]
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    has_trials: bool = False

    def inverse_link(self, eta: Any) -> Any:
        """Undo the link, in NumPy or JAX as `eta` is."""
        return {"identity": lambda x: x, "log": variates.exp, "logit": variates.expit}[self.link](eta)

    def mean(self, eta: Any, sites: Mapping[str, Any], trials: Any = 1) -> Any:
        """The expected response, counting trials and extra zeros, in NumPy or JAX as `eta` is."""
        mean = self.inverse_link(eta)
        if "logit_zero" in self.parameters:
            return mean * variates.expit(-sites["logit_zero"])
        return mean * trials if self.has_trials else mean

    def draw(self, random: Any, eta: Any, sites: Mapping[str, Any], trials: Any = 1) -> Any:
        """One response for each element of `eta`, from a `numpy.random.Generator`."""
        return self.sampler(random, eta, *self.extra(sites, trials))

    def distribution(
        self, eta: Any, sites: Mapping[str, Any], trials: Any = 1, weights: Any = None
    ) -> "Response":
        """The response's distribution. `weights` multiply its log-density and change nothing else."""
        return Response(self.name, eta, self.extra(sites, trials), weights)

    def extra(self, sites: Mapping[str, Any], trials: Any) -> tuple[Any, ...]:
        """The arguments that follow `eta` in this family's functions."""
        return (trials,) if self.has_trials else tuple(sites[name] for name in self.parameters)


class Response(dist.Distribution):
    """A family's distribution at the linear predictor `eta`. Made by `Family.distribution`."""

    pytree_data_fields = ("eta", "extra", "weights")
    pytree_aux_fields = ("family_name",)

    def __init__(self, family_name: str, eta: Any, extra: tuple[Any, ...], weights: Any = None) -> None:
        # Parameters are left unbroadcast, so that terms without y or eta are computed once and not per row.
        self.family_name, self.eta, self.extra, self.weights = family_name, eta, extra, weights
        shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves((eta, extra, weights))))
        super().__init__(batch_shape=shape, validate_args=False)

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def support(self) -> constraints.Constraint:
        if self.family.has_trials:
            return constraints.integer_interval(0, self.extra[0])
        return self.family.values.constraint

    @property
    def mean(self) -> Array:
        sites = dict(zip(self.family.parameters, self.extra, strict=False))
        trials = self.extra[0] if self.family.has_trials else 1
        return jnp.broadcast_to(self.family.mean(jnp.asarray(self.eta), sites, trials), self.batch_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        log_density = _log_density(self.family_name, value, self.eta, *self.extra)
        return log_density if self.weights is None else self.weights * log_density

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return _sample(self.family_name, sample_shape + self.batch_shape, key, self.eta, *self.extra)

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
def _log_density(name: str, *arrays: Array) -> Array:
    return FAMILIES[name].log_density(*_floats(arrays))


@partial(jax.jit, static_argnums=(0, 1))
def _sample(name: str, shape: tuple[int, ...], key: Array, *arrays: Array) -> Array:
    eta, *extra = _floats(arrays)
    return FAMILIES[name].sampler(variates.JaxGenerator(key), jnp.broadcast_to(eta, shape), *extra)


def _normal(loc: float, scale: float, typical: float) -> Parameter:
    return Parameter(dist.Normal(loc, scale, validate_args=False), typical)


def _zero_inflated(counts: Family) -> Family:
    return replace(
        counts,
        name=f"zero_inflated_{counts.name}",
        log_density=densities.zero_inflated(counts.log_density),
        cumulative=variates.cdf_zero_inflated(counts.cumulative),
        sampler=variates.draw_zero_inflated(counts.sampler),
        parameters={**counts.parameters, "logit_zero": _normal(-1.0, 1.5, typical=-1.0)},
    )


# fmt: off
_ROWS = (
    Family("gaussian", "identity", REAL, densities.gaussian, variates.cdf_gaussian, variates.draw_gaussian,
           {"log_tau2": _normal(0.0, 1.0, typical=0.0)}),
    Family("bernoulli", "logit", BINARY, densities.bernoulli, variates.cdf_binomial, variates.draw_bernoulli),
    Family("binomial", "logit", COUNTS, densities.binomial, variates.cdf_binomial, variates.draw_binomial,
           has_trials=True),
    Family("poisson", "log", COUNTS, densities.poisson, variates.cdf_poisson, variates.draw_poisson),
    Family("negbinomial", "log", COUNTS, densities.negbinomial, variates.cdf_negbinomial,
           variates.draw_negbinomial, {"kappa": Parameter(dist.Gamma(2.0, 1.0, validate_args=False), 2.0)}),
    Family("gamma", "log", POSITIVE, densities.gamma, variates.cdf_gamma, variates.draw_gamma,
           {"log_alpha": _normal(1.0, 1.0, typical=float(np.log(2)))}),
    Family("beta", "logit", PROPORTIONS, densities.beta, variates.cdf_beta, variates.draw_beta,
           {"log_precision": _normal(2.0, 2.0, typical=3.0)}),
    Family("tweedie", "log", NONNEGATIVE, densities.tweedie, variates.cdf_tweedie, variates.draw_tweedie,
           {"log_phi": _normal(0.0, 2.0, typical=0.5),
            "power": Parameter(dist.Uniform(1.05, 1.95, validate_args=False), 1.5)}),
)
# fmt: on
FAMILIES = {family.name: family for family in _ROWS}
FAMILIES |= {f.name: f for f in map(_zero_inflated, (FAMILIES["poisson"], FAMILIES["negbinomial"]))}


def get_family(name: str) -> Family:
    """Look a family up by name, or raise a ValueError that lists the names."""
    if isinstance(name, str) and name in FAMILIES:
        return FAMILIES[name]
    nearest = difflib.get_close_matches(str(name).lower(), FAMILIES, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown family {name!r}.{hint} The families are: {', '.join(FAMILIES)}.")
