"""Replaceable priors of the basis model."""

from dataclasses import dataclass, fields, make_dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.table import FAMILIES

_PARAMETERS = {site: parameter for f in FAMILIES.values() for site, parameter in f.parameters.items()}
# One optional field for each site of any family.
_FamilyPriors: Any = make_dataclass(
    "_FamilyPriors",
    [(site, dist.Distribution | None, None) for site in _PARAMETERS],
    frozen=True,
    eq=False,
    kw_only=True,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Priors(_FamilyPriors):
    """Priors of `BasisSGLMM`, named after its sample sites. Whatever is left out keeps its default.

    A family's own sites, such as `kappa` or `log_tau2`, are keywords too; the page on models lists them.
    Priors with equal values compare equal, so models built from them share compiled code.

    Args:
        beta: For the fixed effects: one distribution for each, a batch of p, or a p-variate one.
            Default Normal(0, 10).
        log_sigma2: For the log variance of the basis coefficients. Default Normal(1, 1).
        delta_covariance: A (rank, rank) positive-definite matrix, or (rank,) variances. The basis
            coefficients are Normal(0, exp(log_sigma2) * delta_covariance). Default the identity.
    """

    beta: dist.Distribution | None = None
    log_sigma2: dist.Distribution | None = None
    delta_covariance: Any = None

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.name != "delta_covariance"):
            if (prior := getattr(self, name)) is not None:
                _check_prior(name, prior)
        if self.delta_covariance is not None:
            object.__setattr__(self, "delta_covariance", np.array(self.delta_covariance, np.float64))
            _ = self._delta_root  # Refuse a bad matrix now, not at the first fit.

    def for_scalars(self, family: Family) -> dict[str, dist.Distribution]:
        """The priors of `log_sigma2` and of the family's own sites."""
        defaults = {"log_sigma2": dist.Normal(1.0, 1.0, validate_args=False)}
        defaults |= {name: parameter.prior for name, parameter in family.parameters.items()}
        return {name: getattr(self, name, None) or default for name, default in defaults.items()}

    def for_beta(self, size: int) -> dist.Distribution:
        """The prior of all `size` fixed effects, as one event."""
        prior = self.beta or dist.Normal(0.0, 10.0, validate_args=False)
        if prior.shape() != (size,) and (prior.event_shape or prior.shape() not in ((), (1,))):
            raise ValueError(f"The prior of beta has shape {prior.shape()}, but X has {size} columns.")
        return prior if prior.event_shape else prior.expand((size,)).to_event(1)

    def for_delta(self, sigma: Any, rank: int) -> dist.Distribution:
        """The prior of the `rank` basis coefficients given their scale, as one event."""
        root = self._delta_root
        if root is not None and len(root) != rank:
            raise ValueError(f"delta_covariance has shape {root.shape}, but basis has {rank} columns.")
        if root is not None and root.ndim == 2:
            return dist.MultivariateNormal(np.zeros(rank), scale_tril=sigma * root, validate_args=False)
        scale = sigma if root is None else sigma * root
        return dist.Normal(0.0, scale, validate_args=False).expand((rank,)).to_event(1)

    @cached_property
    def _delta_root(self) -> np.ndarray | None:
        matrix = self.delta_covariance
        if matrix is None:
            return None
        if np.isfinite(matrix).all():
            if matrix.ndim == 1 and (matrix > 0).all():
                return np.sqrt(matrix)
            square = matrix.ndim == 2 and matrix.shape == matrix.T.shape
            if square and np.abs(matrix - matrix.T).max() <= 1e-5 * np.abs(matrix).max():
                try:
                    return np.linalg.cholesky(matrix)
                except np.linalg.LinAlgError:
                    pass
        raise ValueError(
            "delta_covariance must be a symmetric positive-definite matrix, or positive variances."
        )

    @cached_property
    def _contents(self) -> tuple[Any, tuple[Any, ...]]:
        leaves, structure = jax.tree.flatten([getattr(self, field.name) for field in fields(self)])
        return structure, tuple(map(_fingerprint, leaves))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Priors) and self._contents == other._contents

    def __hash__(self) -> int:
        return hash(self._contents[1])

    def __repr__(self) -> str:
        given = (field.name for field in fields(self) if getattr(self, field.name) is not None)
        return f"Priors({', '.join(f'{name}={getattr(self, name)!r}' for name in given)})"


def _fingerprint(leaf: Any) -> Any:
    if isinstance(leaf, jax.core.Tracer):
        return id(leaf)
    return np.shape(leaf), np.asarray(leaf, np.float64).tobytes()


def _check_prior(name: str, prior: Any) -> None:
    if not isinstance(prior, dist.Distribution):
        raise TypeError(f"The prior of {name} must be a NumPyro distribution, not {type(prior).__name__}.")
    if name != "beta" and prior.shape():
        raise ValueError(f"The prior of {name} must be for one number, but it has shape {prior.shape()}.")
    if name in _PARAMETERS:
        low, high = _PARAMETERS[name].bounds
        bounds = getattr(prior.support, "lower_bound", -np.inf), getattr(prior.support, "upper_bound", np.inf)
        if bounds[0] < low or bounds[1] > high:
            raise ValueError(f"The prior of {name} must put all its mass between {low} and {high}.")
