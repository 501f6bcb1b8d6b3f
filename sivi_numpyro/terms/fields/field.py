"""`field(...)`: a Matérn field, which may change over time, multiply a number, or differ between levels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.spatial.bases.eigenbasis import MAX_RANK, left_out_share
from sivi_numpyro.spatial.lattice_field import MAX_NODES
from sivi_numpyro.terms.base import Prior, Term, TermBlock, Training
from sivi_numpyro.terms.effect import Draws, own_random
from sivi_numpyro.terms.fields import fine_choice
from sivi_numpyro.terms.fields.at_sites import AtSites
from sivi_numpyro.terms.fields.field_effect import FieldEffect
from sivi_numpyro.terms.fields.fine_field import FineField
from sivi_numpyro.terms.fields.remainder import MOST_LATENTS, Remainder
from sivi_numpyro.terms.fields.surface import OPTIONS, Scales, Surface, check_settings
from sivi_numpyro.terms.matrices import Blocks, BySite, Lookup, rows_by_level
from sivi_numpyro.terms.multiplier import Multiplier
from sivi_numpyro.terms.time.clock import Clock
from sivi_numpyro.terms.time.dynamics import Dynamics, check_dynamics
from sivi_numpyro.terms.time.process import Process
from sivi_numpyro.validation import require_positive

# The default rank shares this many coefficients between the times and levels, but is at least _MIN_RANK.
_BUDGET, _MIN_RANK = 1500, 30
# With more levels than this they share one sd, since each hyperparameter costs refits of the conditional.
_MAX_SDS = 8
# Beside a lattice the basis need only carry the long range. A smooth one carries it further into gaps,
# and is the default there.
_RANK_BESIDE_LATTICE, _BUDGET_BESIDE_LATTICE, _SMOOTHNESS_BESIDE_LATTICE = 100, 400, 1.5
# A lattice that nobody asked for has at most this many nodes for each dense coefficient's column to fill.
_MOST_LINKS = 8 * 10**6
# A design of fewer entries is quick as it is, and a basis at more sites would outweigh a batch of rows.
_FEWEST_ENTRIES_BY_SITE, _MOST_SHARED_SITES = 500_000, 8192
_COPIES = (
    "All rows that repeat a site have the very same response, so they count as copies and not as replicates. "
    "Drop any that were entered twice."
)


class Field(Term):
    """A reduced-rank Gaussian process, field = basis @ delta + remainder, for each level and time.

    `Surface` has the basis and the prior of delta, and `Remainder` what the basis leaves out.
    Where the data have finer detail, a `FineField` takes its place.

    Attributes:
        copies: Its number of levels and of times. The coefficients of each level's times lie together.
        level, index, multiplier: Shape (n,), each row's level and time, and what multiplies the field.
    """

    function, arguments, needs, column_options = "field", 0, ("coords",), ("time", "by")
    options: ClassVar[tuple[str, ...]] = ("time", "dynamics", "by", *OPTIONS, "resolution")

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.call, table, self.training = str(call), call, training.table, training
        self.by, self.dynamics = None, None
        self.remainder: Remainder | None = None
        self.level, self.index = np.zeros((2, len(table)), int)
        self.multiplier, self.notes, names, levels = np.ones(len(table)), [], [], []
        if "by" in call.options:
            self.by = Multiplier.learn(call, training)
            self.level, self.multiplier = self.by.codes(table), self.by.numbers(table) / self.by.size
            names, levels = [self.by.values.name], self.by.levels
            self.notes = self.by.notes(self.name, training)
        clock = Clock.learn(call.options["time"], training) if "time" in call.options else None
        if clock:
            self.index, names = clock.index(table), [*names, clock.time.name]
        self.label, kind = " | ".join(names), call.setting("dynamics", "iid")
        self.copies = (len(levels) or 1, len(clock.times) if clock else 1)
        self.copy = self.level * self.copies[1] + self.index
        # A walk's sd is for one typical gap in the model, and for one unit of time in the summary.
        self.walk = Process(kind, clock).walk
        self.surface = Surface(
            call,
            training,
            self.label,
            sd_labels=self._sd_labels(names, levels),
            per=(self.by.size if self.by else 1.0) * self.walk,
            max_rank=self._most_rank(),
            multiplier=self.multiplier,
            batch=self.copy,
        )
        self.site, self.notes = f"delta{self.surface.tag}", [*self.surface.notes, *self.notes]
        if clock:
            variable = f"correlation{self.surface.tag}"
            self.dynamics = Dynamics(kind, clock, training, f"correlation({self.label})", variable)
            self.notes += self.dynamics.notes
        self._take_design()

    @classmethod
    def check(cls, call: Call) -> list[str]:
        check_settings(*map(call.setting, OPTIONS))
        check_dynamics(call)
        if "dynamics" in call.options and "time" not in call.options:
            raise ValueError("dynamics needs the option time")
        if (resolution := call.setting("resolution")) is True:
            raise ValueError("resolution is a distance, or False for no fine-scale part")
        if resolution is not None and resolution is not False:
            require_positive("resolution", resolution)
        return super().check(call)

    def revised(self, terms: Sequence[Term], training: Training) -> Term:
        if (fine := self._with_lattice(terms, training)) is not None:
            return fine
        if self.surface.basis.rank < len(self.surface.sites):
            if self.call.setting("rank", training.options["rank"]) is None:
                self.surface.bound_range()
            self._add_remainder()
        return self

    @property
    def blocks(self) -> list[TermBlock]:
        first, *further = super().blocks
        return [first._replace(by_site=self._by_site), *further]

    def prior(self) -> list[Prior | Array]:
        scales, correlation = self.sample()
        rest = self.remainder.priors(scales.sds, scales.rate, correlation) if self.remainder else []
        return [self.basis_prior(scales, correlation), *rest]

    def sample(self) -> tuple[Scales, Any]:
        """Sample the hyperparameters of the surface, and the correlation over time if there is one."""
        correlation = self.dynamics and self.dynamics.sample()
        return self.surface.sample(math.prod(self.copies), correlation is not None), correlation

    def basis_prior(self, scales: Scales, correlation: Any) -> Prior:
        sds = jnp.repeat(scales.sds, self.copies[1])[:, None] if len(scales.sds) > 1 else scales.sds
        index = np.tile(np.arange(self.copies[1]), self.copies[0])
        chain = self.dynamics.chain(correlation, index) if self.dynamics else None
        return Prior(sds * scales.relative, whiten=scales.whiten, chain=chain)

    def effect(self, draws: Mapping[str, np.ndarray]) -> FieldEffect:
        if self.remainder is None or not self.remainder.blocks:
            return self.without_remainder(self.on_basis(draws))
        sds = np.array([sd.values(draws) / sd.unit for sd in self.surface.sds])
        return self.with_remainder(draws, sds, *self.remainder.fitted(draws))

    def on_basis(self, draws: Mapping[str, np.ndarray]) -> FieldEffect:
        """The fitted field, with nothing known of what its basis leaves out."""
        tag, axes = self.surface.tag, dict[str, list[str] | None]()
        if self.copies[0] > 1:
            axes[f"field_level{tag}"] = self._level_labels()
        if self.dynamics:
            axes[f"time{tag}"] = self.dynamics.clock.labels
        values = draws[self.site].astype(np.float32 if axes else float, copy=False)
        kriged, weights = self.surface.fitted(draws, values)
        weights = weights.reshape(len(weights), *(len(labels or ()) for labels in axes.values()), -1)
        return FieldEffect(
            name=self.name,
            surface=kriged,
            weights=Draws(f"field_weight{tag}", self.walk * weights, axes | {f"basis_function{tag}": None}),
            by=self.by,
            process=self._process(draws),
        )

    def with_remainder(
        self, draws: Mapping[str, np.ndarray], sds: np.ndarray, keys: np.ndarray, values: np.ndarray
    ) -> FieldEffect:
        """The fitted field, from its `sds` (levels or 1, S) and the remainder's `values` (u, S) at `keys`.

        Prediction krigs from the projection of the whole field, remainder included, on the basis. At each
        fitted site it keeps the model's field less the kriged one, and so gives back the model's draws there.
        """
        points, count = self.surface.sites.points, math.prod(self.copies)
        used, site = np.unique(keys // count, return_inverse=True)
        basis, copy_of = self.surface.at(points[used]), keys % count
        by_copy = rows_by_level(copy_of)
        coefficients = draws[self.site].reshape(len(draws[self.site]), count, -1)
        whole = coefficients + self._projected_prior(draws, sds, np.bincount(copy_of, minlength=count))
        for copy, at in by_copy:
            whole[:, copy] += values[at].T @ basis[site[at]] / len(points)
        effect = self.on_basis({**draws, self.site: whole})
        if not len(keys):
            return effect
        features, unit = effect.surface.features(points[used]), np.float32(self.surface.unit * self.walk)
        weights = effect.weights.values.reshape(len(whole), count, -1)
        values *= unit
        for copy, at in by_copy:
            both = np.hstack([unit * coefficients[:, copy], -weights[:, copy]], dtype=np.float32)
            values[at] += np.hstack([basis[site[at]], features[site[at]]], dtype=np.float32) @ both.T
        return replace(effect, at_sites=AtSites.of(points[used], count, site * count + copy_of, values))

    def _projected_prior(
        self, draws: Mapping[str, np.ndarray], sds: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """The projection (S, copies, width) of the remainder at the sites with no draws, from its prior.

        Each copy has draws at `known` (copies,) of the sites.
        """
        (levels, times), count, size = self.copies, len(self.surface.sites), sds.shape[1]
        shape = (times, levels, self.surface.width, size)
        normals = own_random((0,), self.site + self.name).standard_normal(shape, np.float32)
        path = self._process(draws).path(normals)
        path *= np.sqrt((count - known) / count**2).reshape(levels, times).T[..., None, None]
        path *= sds[:, None] * np.sqrt(self.surface.left_out(draws))
        return path.transpose(3, 1, 0, 2).reshape(size, levels * times, -1)

    def _process(self, draws: Mapping[str, np.ndarray]) -> Process:
        return self.dynamics.fitted(draws) if self.dynamics else Process()

    def without_remainder(self, effect: FieldEffect) -> FieldEffect:
        """Other parts of the model hold the mean left-out variance v0, so a new site adds max(v - v0, 0)."""
        if self.surface.basis.rank == len(self.surface.sites):
            return effect
        sites = self.surface.sites
        sample = sites.points[np.random.default_rng(0).permutation(sites.of_row)[:4000]]
        share = float(left_out_share(effect.surface.features(sample)).mean())
        nothing = AtSites.of(sites.points, 1, np.zeros(0, int), np.zeros((0, 1)))
        return replace(effect, surface=replace(effect.surface, training_share=share), at_sites=nothing)

    def remarks(self, draws: Mapping[str, np.ndarray]) -> list[str]:
        return self.surface.remarks(draws)

    def problems(self, residuals: np.ndarray) -> list[str]:
        rank = self.surface.basis.rank
        advice = "Try a higher rank, or a fine-scale part with the option resolution."
        of_term = f" of {self.name}" if self.label else ""
        if rank == len(self.surface.sites):
            return []
        return self.too_coarse(residuals, f"The rank{of_term}, {rank}, is too low", advice)

    def too_coarse(self, residuals: np.ndarray, cause: str, advice: str) -> list[str]:
        """The resolution check, on the residuals (n,) as this field would see them."""
        sites = fine_choice.apart(self.surface.sites, self.copy)
        return fine_choice.too_coarse(residuals * self.multiplier, sites, cause, advice)

    def _most_rank(self) -> int:
        count, sites = math.prod(self.copies), self.training.field_sites[0]
        rank, cells = max(_BUDGET // count, _MIN_RANK), len(np.unique(sites.of_row * count + self.copy))
        # What persists of a remainder takes a latent for each cell, so a full basis may need no more.
        if self.call.setting("dynamics", "iid") != "iid" and len(sites) * count <= min(
            rank * count + cells, MOST_LATENTS
        ):
            return MAX_RANK
        return min(rank, MAX_RANK)

    def _sd_labels(self, names: list[str], levels: list[str]) -> list[str] | None:
        if not 1 < len(levels) <= _MAX_SDS:
            return None
        return [" | ".join([f"{names[0]}[{level}]", *names[1:]]) for level in levels]

    def _level_labels(self) -> list[str]:
        return self.by.levels if self.by else []

    def _take_design(self) -> None:
        values, count = self.surface.values, math.prod(self.copies)
        self.design = Blocks(self.copy, values) if count > 1 else values
        self.shape = (count, values.shape[1]) if count > 1 else values.shape[1:]

        self._by_site = self._design_by_site()

    def _design_by_site(self) -> BySite | None:
        """Where stations are visited again, the field is computed once at each, for every level and time."""
        sites, values = self.surface.sites, self.surface.values
        are_shared = len(sites) <= min(len(values) / 2, 2 * len(values) / math.prod(self.copies))
        if not are_shared or len(sites) > _MOST_SHARED_SITES or values.size < _FEWEST_ENTRIES_BY_SITE:
            return None
        look_up = Lookup((self.copy * len(sites) + sites.of_row)[:, None], self.multiplier[:, None])
        return BySite(self.surface.at(sites.points), look_up)

    def _add_remainder(self) -> None:
        site = self.surface.sites.of_row
        keys, hazard = site * math.prod(self.copies) + self.copy, self.surface.hazard[site]
        self.remainder = Remainder(
            self.site, keys, self.level, self.multiplier, hazard, self.dynamics, self.training
        )
        self.further = self.remainder.blocks
        if not self.further:
            self.surface.drop_noise()
        if self.remainder.has_copies:
            self.notes = [*self.notes, _COPIES]
        if self.remainder.is_approximate:
            fate = "is taken to be independent between rows" if self.further else "is not in the model"
            self.notes = [
                *self.notes,
                f"{self.name} has too many sites for a latent at each, so what its basis leaves out {fate}.",
            ]

    def _has_one_scale(self) -> bool:
        """Whether the user fixed its range, or gave priors to it as a whole and none to a second scale."""
        surface, suffix = self.surface, f"({self.label})" if self.label else ""
        if any(row + suffix in self.training.priors for row in ("fine_range", "fine_sd")):
            return False
        return surface.fixed is not None or any(
            one.given is not None for one in (surface.range, *surface.sds)
        )

    def _with_lattice(self, terms: Sequence[Term], training: Training) -> Term | None:
        """A `FineField`, if asked for, or if the basis would prove too coarse and one is affordable."""
        surface, sites, count = self.surface, self.surface.sites, math.prod(self.copies)
        resolution = self.call.setting("resolution")
        is_default_rank = self.call.setting("rank", training.options["rank"]) is None
        rank = min(_RANK_BESIDE_LATTICE, max(len(sites) // 8, 1), max(_BUDGET_BESIDE_LATTICE // count, 10))
        dense = fine_choice.dense_coefficients([term for term in terms if term is not self]) + count * rank
        seen = fine_choice.apart(sites, self.copy)

        def residuals() -> np.ndarray:
            return fine_choice.pilot_residuals(terms, training) * self.multiplier

        if resolution is None:
            # A basis with a function for each site of a time or level can draw all the detail that it shows.
            most_sites = np.bincount(self.copy[np.unique(seen.of_row, return_index=True)[1]]).max()
            may_help = is_default_rank and surface.basis.rank < most_sites and dense <= fine_choice.MOST_DENSE
            may_help = may_help and not self._has_one_scale()
            if not (may_help and training.y.any() and fine_choice.neighbour_correlation(residuals(), seen)):
                return None
        elif not resolution:
            return None
        smoothness = surface.basis.smoothness
        if is_default_rank and not surface.anisotropy:
            surface.coarsen(rank, surface.stated_smoothness or _SMOOTHNESS_BESIDE_LATTICE)
            self._take_design()
        half = fine_choice.half_distance(residuals(), seen) if training.y.any() else 2.5 * resolution
        limit = (MAX_NODES if resolution else min(fine_choice.MOST_NODES, _MOST_LINKS // dense)) // count
        if (
            lattice := fine_choice.choose_lattice(sites.flat, seen, count, half, resolution, max(limit, 100))
        ) is None:
            raise ValueError(
                f"a resolution of {resolution:g} would take more than the limit of {MAX_NODES:,} nodes"
            )
        if sites.coast:
            lattice = lattice.within(sites.coast.water.shape, sites.extent)
        surface.drop_noise()
        return FineField(self, lattice, 4 * max(half, lattice.spacing), smoothness < 1, training)
