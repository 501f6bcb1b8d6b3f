"""`field()`: the static Matérn field that `coords` brings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.spatial.sites import Sites, site_keys
from sivi_numpyro.terms.base import Prior, Training
from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Part, Rows, Seed
from sivi_numpyro.terms.surface import OPTIONS, Kriged, Surface, SurfaceTerm

_MAX_NEIGHBOUR_CORRELATION = 0.2


class Field(SurfaceTerm):
    """A `Surface`, added to the linear predictor as it is."""

    function, options, site = "field", OPTIONS, "delta"

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.surface = str(call), Surface(call, training)
        self.design, self.shape = self.surface.values, self.surface.values.shape[1:]

    @classmethod
    def claims(cls, call: Call) -> bool:
        return not {"by", "time"} & set(call.options)

    def prior(self) -> Prior:
        return self.surface.prior()

    def effect(self, draws: Mapping[str, np.ndarray]) -> "FieldEffect":
        kriged, weights = self.surface.fitted(draws, self.site)
        return FieldEffect(
            name=self.name, surface=kriged, weights=Draws("field_weight", weights, {"basis_function": None})
        )

    def problems(self, residuals: np.ndarray) -> list[str]:
        sites, rank = self.surface.sites, self.surface.basis.rank
        return low_rank(residuals, sites, rank) if rank < len(sites) else []


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldEffect(Effect):
    kind, switch = "field", "field"
    surface: Kriged
    weights: Draws

    def __post_init__(self) -> None:
        if self.weights.values.shape[1] != self.surface.kriging.projection.shape[1]:
            raise ValueError("field_weight does not fit the basis")

    def read(self, table: pd.DataFrame) -> Rows:
        return {"points": self.surface.points(table)}

    def part(self, rows: Rows, seed: Seed) -> Part:
        features = self.surface.features(rows["points"])
        return Part(
            *self.weights.times(features), self.surface.left_out(features, site_keys(rows["points"]), seed)
        )

    def doubts(self, rows: Rows) -> list[Doubt]:
        return [self.surface.doubt(rows["points"])]


def low_rank(residuals: np.ndarray, sites: Sites, rank: int) -> list[str]:
    """Neighbouring sites share residuals when the field has detail that the basis cannot draw."""
    sums = np.bincount(sites.of_row, np.clip(residuals, -4, 4)) / np.sqrt(np.bincount(sites.of_row))
    neighbours = KDTree(sites.points).query(sites.points, k=2)[1][:, 1]
    correlation = np.corrcoef(sums, sums[neighbours])[0, 1]
    # Most neighbours are mutual, so there are about 0.6 independent pairs for each site.
    if not correlation > max(_MAX_NEIGHBOUR_CORRELATION, 3 / np.sqrt(0.6 * len(sites))):
        return []
    return [
        f"The rank, {rank}, is too low for the finest spatial detail: residuals at neighbouring sites have "
        f"a correlation of {correlation:.2f}. Predictions are smoother than the data, and intervals for "
        "coefficients may be too narrow. Try a higher rank."
    ]
