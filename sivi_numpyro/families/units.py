"""The standard units in which one set of priors suits any response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from sivi_numpyro.families.base import Family, SiteValues


@dataclass(frozen=True)
class Units:
    """The model sees `y / response`; the user's linear predictor is `offset + level + link * its own`."""

    response: float
    level: float
    link: float

    @classmethod
    def of(
        cls,
        family: Family,
        y: np.ndarray,
        offset: np.ndarray,
        trials: np.ndarray,
        weights: np.ndarray,
        has_constant: bool,
    ) -> "Units":
        """Choose units from (n,) arrays. The level can be taken out only if the formula can put it back."""
        if family.link == "identity":
            level, spread = family.centre_and_spread(y - offset, weights, has_constant)
            if spread == 0:
                raise ValueError("the response less the offset is constant, so there is nothing to fit")
            return cls(spread, level, spread)
        if family.link == "log":
            level = np.log(weights @ y) - logsumexp(offset, b=weights)
            return cls(
                np.average(y, weights=weights) if family.has_units else 1.0,
                level if has_constant else 0.0,
                1.0,
            )
        level = family.apply_link((weights @ y) / (weights @ trials)) - np.average(offset, weights=weights)
        return cls(1.0, level if has_constant else 0.0, 1.0)

    def standardise(self, family: Family, y: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The response and offset that the model sees."""
        if family.link == "identity":
            # Subtracting here, in float64, keeps the digits of a response far from zero.
            return (y - offset - self.level) / self.response, np.zeros_like(offset)
        return y / self.response, offset + self.level - np.log(self.response)

    def restore(self, family: Family, sites: SiteValues) -> dict[str, Any]:
        """The family's parameters by site name, from standard units to the user's, in NumPy or JAX."""
        shift = float(np.log(self.response))
        return {
            site: sites[site] + p.unit_power(sites) * shift
            for site, p in family.parameters.items()
            if site in sites
        }

    def log_jacobian(self, family: Family, y: np.ndarray) -> np.ndarray:
        """What to add to each row's log-density in standard units for that in the user's, shape (n,)."""
        return np.where(family.values.has_mass(y), 0.0, -np.log(self.response))
