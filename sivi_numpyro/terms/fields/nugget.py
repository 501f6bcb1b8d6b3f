"""`nugget=True`: independent noise at each site, on the link scale."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sivi_numpyro.formula.coordinates import Coords
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.spatial.sites import site_keys
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.effect import Draws, Effect, Inputs, Part, Seed, Unresolved, pooled_normals
from sivi_numpyro.terms.fields.at_sites import AtSites
from sivi_numpyro.terms.matrices import Noise, indicators
from sivi_numpyro.validation import warn


class Nugget(Term):
    """One latent for each site, or none at all if no site repeats: then it is integrated out of each row."""

    function, arguments, needs, site = "nugget", 0, ("coords",), "nugget"
    is_free = is_site_noise = True

    def __init__(self, call: Call, training: Training) -> None:
        self.sites, self.coordinates, self.unit = training.sites, training.coordinates, training.unit
        count = len(training.y)
        self.design, self.shape = indicators(self.sites.of_row), (len(self.sites),)
        if _is_unrepeated(training):
            # A nugget has no basis, so the share of its variance that is left out is 1 - exp(-50) = 1.
            self.design = Noise(np.zeros(count, int), np.ones(count), np.full(count, 50.0))
        self.sd = training.sd("nugget_sd", "nugget_sd")

    @classmethod
    def learn(cls, call: Call, training: Training) -> list[Term]:
        if _is_unrepeated(training) and (reason := training.family.nugget_obstacle(training.trials)):
            warn(f"Left the nugget out of the fit: no site repeats, so {reason}.")
            return []
        return [cls(call, training)]

    def prior(self) -> Prior | Array:
        sd = self.sd.sample()
        return jnp.array([1.0, sd**2]) if isinstance(self.design, Noise) else Prior(sd)

    def effect(self, draws: Mapping[str, np.ndarray]) -> "NuggetEffect":
        assert self.coordinates is not None
        sites, at_sites = self.sites, None
        keys, values = np.arange(len(sites)), draws[self.site].T
        if isinstance(self.design, Noise):
            rows = draws.get(f"{self.site}_rows")
            values = values[:0] if rows is None else rows[np.unique(sites.of_row, return_index=True)[1]]
        if len(values):
            at_sites = AtSites.of(sites.points + sites.centre / sites.extent, 1, keys, self.unit * values)
        return NuggetEffect(
            name="nugget()",
            coordinates=self.coordinates,
            extent=sites.extent,
            sd=self.sd.reported(draws),
            at_sites=at_sites,
        )


def _is_unrepeated(training: Training) -> bool:
    """Whether each row has a nugget of its own, which the likelihood can integrate out."""
    sites = training.sites
    return training.integrates and (len(sites) == len(training.y) or training.has_only_copies(sites.of_row))


@dataclass(frozen=True, eq=False, kw_only=True)
class NuggetEffect(Effect):
    """A fitted site has its own draws, and any other is drawn afresh."""

    kind, switch, listed_last, shown = "nugget", "field", True, False
    coordinates: Coords
    extent: float
    sd: Draws
    at_sites: AtSites | None = None

    def read(self, table: pd.DataFrame) -> Inputs:
        return {"points": self.coordinates(table) / self.extent}

    def part(self, rows: Inputs, seed: Seed) -> Part:
        points, count = rows["points"], len(self.sd.values)
        is_new, known = np.ones(len(points), bool), None
        if self.at_sites is not None:
            distance, site = self.at_sites.nearest(points)
            if not (is_new := distance > 0).all():
                known = self.at_sites[site] * ~is_new[:, None]
        variance = is_new[:, None] * np.square(self.sd.values, dtype=np.float32)
        noise = Unresolved(variance, lambda: pooled_normals(seed, self.name, site_keys(points), count))
        return Part(np.zeros(len(points)), known, noise)

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> Effect:
        return replace(self, at_sites=None)
