"""`field()`: the static Matérn field that `coords` brings, on a basis and, where needed, a fine lattice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sivi_numpyro.formula.coordinates import flattened
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.spatial.lattice_field import MAX_NODES
from sivi_numpyro.spatial.sites import Sites
from sivi_numpyro.terms import fine_choice
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.detail import Detail
from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Part, Rows, Seed, Unresolved
from sivi_numpyro.terms.fine_field import FineField
from sivi_numpyro.terms.surface import OPTIONS, Kriged, Surface, SurfaceTerm
from sivi_numpyro.validation import require_positive

# Beside a lattice the basis need only carry the long range. A smooth one carries it further into gaps.
_RANK_BESIDE_LATTICE, _SMOOTHNESS_BESIDE_LATTICE = 100, 1.5


class Field(SurfaceTerm):
    """A `Surface`, added to the linear predictor as it is, or a `FineField` if the data have finer detail."""

    function, options, site = "field", (*OPTIONS, "resolution"), "delta"

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.surface = str(call), Surface(call, training)
        self.design, self.shape = self.surface.values, self.surface.values.shape[1:]
        self.resolution = call.setting("resolution")
        self.rank_is_given = call.setting("rank", training.options["rank"]) is not None

    @classmethod
    def claims(cls, call: Call) -> bool:
        return not {"by", "time"} & set(call.options)

    @classmethod
    def check(cls, call: Call) -> list[str]:
        if (resolution := call.setting("resolution")) is True:
            raise ValueError("resolution is a distance, or False for no fine-scale part")
        if resolution is not None and resolution is not False:
            require_positive("resolution", resolution)
        return super().check(call)

    def revised(self, terms: Sequence[Term], training: Training) -> Term:
        surface, sites = self.surface, training.sites
        if self.resolution is None and not self.rank_is_given and surface.basis.rank < len(sites):
            if not fine_choice.needs_lattice(terms, training):
                return self
        elif not self.resolution:
            return self
        smoothness = surface.basis.smoothness
        if not self.rank_is_given and not surface.anisotropy:
            rank = min(_RANK_BESIDE_LATTICE, max(len(sites) // 8, 1))
            surface.coarsen(rank, max(smoothness, _SMOOTHNESS_BESIDE_LATTICE))
            self.design, self.shape = surface.values, surface.values.shape[1:]
        points = flattened(sites.centre + sites.extent * sites.points, sites.centre)
        half = fine_choice.half_distance(fine_choice.pilot_residuals(terms, training), sites, points)
        if (lattice := fine_choice.choose_lattice(points, half, self.resolution, MAX_NODES)) is None:
            raise ValueError(
                f"a resolution of {self.resolution:g} would take more than the limit of {MAX_NODES:,} nodes"
            )
        return FineField(self, lattice, points, 4 * max(half, lattice.spacing), smoothness < 1, training)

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
    detail: Detail | None = None

    def __post_init__(self) -> None:
        if self.weights.values.shape[1] != self.surface.kriging.projection.shape[1]:
            raise ValueError("field_weight does not fit the basis")

    def read(self, table: pd.DataFrame) -> Rows:
        return {"points": self.surface.points(table)}

    def part(self, rows: Rows, seed: Seed) -> Part:
        surface, points = self.surface, rows["points"]
        features = surface.features(points)
        (mean, deviations), left_out = self.weights.times(features), surface.left_out(points, features, seed)
        if self.detail is None:
            return Part(mean, deviations, left_out)
        fine = self.detail.part(flattened(surface.centre + surface.extent * points, surface.centre), seed)
        beyond = fine.unresolved
        assert beyond is not None
        # The lattice has taken up what the basis left out among the data. Away from them it leaves out more.
        excess = np.maximum(left_out.variance - left_out.in_training, 1e-30)
        variance = excess + beyond.variance

        def normals() -> np.ndarray:
            share = excess / variance
            return np.sqrt(share) * left_out.normals() + np.sqrt(1 - share) * beyond.normals()

        unresolved = Unresolved(variance, normals, varies_by="site")
        return Part(mean + fine.mean, deviations + fine.deviations, unresolved)

    def doubts(self, rows: Rows) -> list[Doubt]:
        return [self.surface.doubt(rows["points"])]


def low_rank(residuals: np.ndarray, sites: Sites, rank: int) -> list[str]:
    advice = "Try a higher rank, or a fine-scale part with field(resolution=...)."
    return fine_choice.too_coarse(residuals, sites, f"The rank, {rank}, is too low", advice)
