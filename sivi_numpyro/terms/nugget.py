"""`nugget=True`: independent noise at each site, on the link scale."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sivi_numpyro.formula.coordinates import Coordinates
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.spatial.sites import site_keys
from sivi_numpyro.terms.base import Prior, Term, Training, warn
from sivi_numpyro.terms.effect import Draws, Effect, Part, Rows, Seed, Unresolved, keyed_normals
from sivi_numpyro.terms.matrices import indicators


class Nugget(Term):
    """One latent for each site, or none at all if no site repeats: then it is integrated out of each row."""

    function, arguments, needs, site = "nugget", 0, ("coords",), "nugget"

    def __init__(self, call: Call, training: Training) -> None:
        self.sites, self.coordinates = training.sites, training.coordinates
        repeats = len(self.sites) < len(training.y)
        self.design, self.shape = indicators(self.sites.of_row) if repeats else None, (len(self.sites),)
        self.sd, self.absorbs = training.sd("nugget_sd", "nugget_sd"), "site" if repeats else "row"

    @classmethod
    def learn(cls, call: Call, training: Training) -> list[Term]:
        if len(training.sites) == len(training.y) and (
            reason := training.family.nugget_obstacle(training.trials)
        ):
            warn(f"Left the nugget out of the fit: no site repeats, so {reason}.")
            return []
        return [cls(call, training)]

    def prior(self) -> Prior:
        return Prior(self.sd.sample())

    def effect(self, draws: Mapping[str, np.ndarray]) -> "NuggetEffect":
        assert self.coordinates is not None
        return NuggetEffect(
            name="nugget()",
            coordinates=self.coordinates,
            extent=self.sites.extent,
            sd=self.sd.reported(draws),
            absorbs=self.absorbs,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class NuggetEffect(Effect):
    """Always drawn afresh, also at a training site."""

    kind, switch, listed_last, shown = "nugget", "field", True, False
    coordinates: Coordinates
    extent: float
    sd: Draws
    absorbs: str

    def read(self, table: pd.DataFrame) -> Rows:
        return {"key": site_keys(self.coordinates(table) / self.extent)}

    def part(self, rows: Rows, seed: Seed) -> Part:
        keys, count = rows["key"], len(self.sd.values)
        variance = np.broadcast_to(np.square(self.sd.values, dtype=np.float32), (len(keys), count))
        noise = Unresolved(variance, lambda: keyed_normals(seed, self.name, keys, (count,)))
        return Part(np.zeros(len(keys)), None, noise, self.absorbs)
