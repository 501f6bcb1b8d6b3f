"""A Matérn surface on a basis: the part that every kind of `field(...)` shares, before and after the fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.polynomial.chebyshev import chebpts1, chebval, chebvander

from sivi_numpyro.formula.coordinates import EARTH_RADIUS_KM, Coordinates
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.spatial.bases.eigenbasis import (
    LOG_RANGE_BOUNDS,
    MAX_RANK,
    Eigenbasis,
    Kriging,
    default_rank,
    left_out_share,
)
from sivi_numpyro.spatial.chebyshev import chebyshev
from sivi_numpyro.spatial.sites import site_keys
from sivi_numpyro.terms.anisotropy import Anisotropy
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.effect import Doubt, Draws, Seed, Unresolved
from sivi_numpyro.terms.left_out import SharedLeftOut, around
from sivi_numpyro.terms.matrices import dot
from sivi_numpyro.validation import float_dtype, require_count, require_positive

OPTIONS = ("rank", "range", "smoothness", "anisotropic")
LOG_RANGE_PRIOR = (math.log(0.2), 1.2)

_RANK_STEP = 40


def check_settings(rank: Any, range: Any, smoothness: Any, anisotropic: Any = False) -> None:
    """Refuse values of `OPTIONS` that no field can have. None leaves one to its default."""
    if rank is not None and require_count("rank", rank) > MAX_RANK:
        raise ValueError(f"rank is {rank}; the limit is {MAX_RANK}")
    if range is not None:
        require_positive("range", range)
    if smoothness is not None and require_positive("smoothness", smoothness) > 2.5:
        raise ValueError(f"smoothness is {smoothness}; the limit is 2.5")
    if anisotropic not in (None, True, False):
        raise ValueError(f"anisotropic must be True or False, not {anisotropic!r}")


class SurfaceTerm(Term):
    """What the kinds of `field(...)` have in common."""

    arguments, needs = 0, ("coords",)

    @classmethod
    def check(cls, call: Call) -> list[str]:
        check_settings(*map(call.setting, OPTIONS))
        return super().check(call)


class Surface:
    """Coefficients delta_j ~ Normal(0, sd^2 v_j(range)) of an `Eigenbasis`.

    Args:
        label: Tells its rows of the summary apart, as in `range(year)`. The static field has none.
        per: The size of whatever multiplies the surface, which its sd is given for one unit of.
        max_rank: A limit on the default rank.
        multiplier, batch: For each row, what multiplies the surface and which copy of it is seen.

    Attributes:
        values: The basis at the training rows, times the multiplier, shape (n, width).
            Columns past its rank are padding.
        tag: Ends the names of its variables.
    """

    def __init__(
        self,
        call: Call,
        training: Training,
        label: str = "",
        *,
        per: float = 1.0,
        max_rank: int = MAX_RANK,
        multiplier: Any = 1.0,
        batch: Any = 0,
    ) -> None:
        self.sites, self.coordinates, self.unit = training.sites, training.coordinates, training.unit / per
        self.tag, suffix = (f"_{training.number('field') + 1}", f"({label})") if label else ("", "")
        rank = call.setting("rank", training.options["rank"])
        smoothness = call.setting("smoothness", training.options["smoothness"])
        self.fixed_range = call.setting("range", None if label else training.options["range"])
        self.range_name, extent = f"range{suffix}", self.sites.extent
        if self.fixed_range is None:
            self.range = training.hyperparameter(
                self.range_name, f"range{self.tag}", "log", LOG_RANGE_PRIOR, extent
            )
        self.sd = training.sd(f"field_sd{suffix}", f"field_sd{self.tag}", per)

        self.anisotropy = None
        sites = self.sites
        if call.setting("anisotropic"):
            self.anisotropy = Anisotropy(training, smoothness, suffix, self.tag, multiplier, batch)
            sites = replace(sites, points=sites.points @ self.anisotropy.first_stretch)
        fixed = None if self.fixed_range is None else self.fixed_range / extent
        basis = Eigenbasis.build(sites, rank or min(default_rank(len(sites)), max_rank), smoothness, fixed)
        spare = 0
        if training.padded and not rank and not self.anisotropy:
            widest = default_rank(training.reference_sites)
            spare = max(min(widest + -widest % _RANK_STEP, max_rank, 300) - basis.rank, 0)
        self._take(basis, fixed, spare)
        self.values *= np.reshape(multiplier, (-1, 1))
        # Exact zeros would show in the Hessian's pattern, and so in the shapes that are compiled.
        self.values[:, self.basis.rank :] = 1e-12
        if self.anisotropy:
            self.anisotropy.linearise(self.basis, fixed)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The basis (n, width) at `points` (n, d), which are in the frame of `sites`."""
        points = points @ self.anisotropy.first_stretch if self.anisotropy else points
        return np.pad(
            self.basis(points, float_dtype().type), ((0, 0), (0, self.spectrum.shape[1] - self.basis.rank))
        )

    def coarsen(self, rank: int, smoothness: float) -> None:
        """Give the static, isotropic field a basis of this rank and smoothness in place of its own."""
        fixed = None if self.fixed_range is None else self.fixed_range / self.sites.extent
        self._take(Eigenbasis.build(self.sites, rank, smoothness, fixed), fixed, 0)

    def _take(self, basis: Eigenbasis, fixed: float | None, spare: int) -> None:
        self.basis, spectrum = basis, basis.spectrum() if fixed is None else basis.log_sds(fixed)[None]
        self.spectrum = np.pad(spectrum, ((0, 0), (0, spare)))
        self.values = self.at(self.sites.points)[self.sites.of_row]

    def prior(self) -> Prior:
        """The prior of coefficients whose last axis runs over the basis."""
        log_sds, origin = self.spectrum[0], None
        if self.fixed_range is None:
            log_sds = chebyshev(self.spectrum, jnp.log(self.range.sample()), LOG_RANGE_BOUNDS)
            # The data fix a typical coefficient's size far better than the sd, which trades with the range.
            origin = -dot(log_sds - self._usual_log_sds(), self._shares())
        sd = self.sd.sample(origin) * jnp.exp(log_sds)
        return Prior(sd, whiten=self.anisotropy.sample() if self.anisotropy else None)

    def _usual_log_sds(self) -> np.ndarray:
        """Those at the median of the range's prior, shape (width,)."""
        return chebval(np.interp(LOG_RANGE_PRIOR[0], LOG_RANGE_BOUNDS, (-1, 1)), self.spectrum)

    def _shares(self) -> np.ndarray:
        """Weights (width,) for an average over the basis, which favour the leading functions."""
        order = np.arange(self.spectrum.shape[1])
        weights = (order < self.basis.rank) / (order + 10)
        return weights / weights.sum()

    def fitted(self, draws: Mapping[str, np.ndarray], site: str) -> tuple["Kriged", np.ndarray]:
        """The surface at its median range, and draws (S, ..., rank) of its weights from those of `site`."""
        assert self.coordinates is not None
        sites, basis, sd = self.sites, self.basis, self.sd.reported(draws)
        if self.fixed_range is None:
            ranges = self.range.reported(draws)
        else:
            ranges = Draws(
                f"range{self.tag}", np.full(len(sd.values), float(self.fixed_range)), rows=[self.range_name]
            )
        stretch = np.eye(len(sites.centre))
        shape: list[Draws] = []
        if self.anisotropy:
            basis, stretch, shape = self.anisotropy.fitted(basis, draws)
        kriging, to_weights = basis.kriging(float(np.median(ranges.values)) / sites.extent)
        sample = sites.points[np.random.default_rng(0).permutation(sites.of_row)[:4000]] @ stretch
        share = float(left_out_share(kriging.features(sample)).mean())
        kriged = Kriged(
            self.coordinates, sites.centre, sites.extent, stretch, kriging, share, ranges, sd, shape
        )
        return kriged, self.unit * draws[site][..., : basis.rank] @ to_weights


@dataclass(frozen=True, eq=False)
class Kriged:
    """A fitted surface, less its weights.

    Attributes:
        centre, extent, stretch: A site's point is `(coordinates - centre) / extent @ stretch`.
        training_share: The mean share of the surface's variance that the basis misses at training rows.
        shape: The ratio and angle of its anisotropy, if it has any.
    """

    coordinates: Coordinates
    centre: np.ndarray
    extent: float
    stretch: np.ndarray
    kriging: Kriging
    training_share: float
    range: Draws
    sd: Draws
    shape: list[Draws]

    def points(self, table: pd.DataFrame) -> np.ndarray:
        """The sites of complete rows, shape (n, d), about the centre and in units of the extent."""
        return (self.coordinates(table) - self.centre) / self.extent

    def features(self, points: np.ndarray) -> np.ndarray:
        """What the weights multiply, shape (n, rank); in float32 where that saves time."""
        is_large = self.kriging.projection.size > 2**15
        return self.kriging.features(points @ self.stretch, np.float32 if is_large else np.float64)

    def left_out(self, points: np.ndarray, features: np.ndarray, seed: Seed, copy: Any = 0.0) -> Unresolved:
        """The part of the surface that the basis misses. Rows (n,) that differ in `copy` are independent."""
        variance = self._variance(left_out_share(features))

        def normals() -> np.ndarray:
            keys = np.column_stack([site_keys(points), (np.zeros(len(points)) + copy).view(np.int64)])
            sites, name = points @ self.stretch, self.sd.variable
            return self._shared.normals(sites, features, keys, seed, name, variance.shape[1])

        return Unresolved(variance, normals, self._in_training, "site")

    def doubt(self, points: np.ndarray) -> Doubt:
        """Sites so far from the survey that the coordinates may be in other units, or swapped."""
        landmarks = self.kriging.landmarks @ np.linalg.inv(self.stretch)
        outside = points - np.clip(points, landmarks.min(axis=0), landmarks.max(axis=0))
        names = ", ".join(self.coordinates.columns)
        reason = f"({names}) lies far outside the survey; check the units and order of the coordinates"
        return Doubt(np.linalg.norm(outside, axis=1) > 0.5, reason)

    @cached_property
    def _shared(self) -> SharedLeftOut:
        points = around(self.kriging.landmarks @ np.linalg.inv(self.stretch))
        if self.coordinates.kind == "lonlat":
            chords = self.centre + self.extent * points
            points = (
                EARTH_RADIUS_KM * chords / np.linalg.norm(chords, axis=1)[:, None] - self.centre
            ) / self.extent
        return SharedLeftOut.of(self.kriging, points @ self.stretch)

    @cached_property
    def _in_training(self) -> np.ndarray:
        return self._variance(np.array(self.training_share))

    def _variance(self, share: np.ndarray) -> np.ndarray:
        """Draws, shape (..., S), of the variance that is left out where `share` is at the kriging range.

        A draw with a longer range misses less, in proportion to range^(-2 smoothness) close to the data and
        no less at all far from them.
        """
        relative, to_draws = self._by_range
        sd = np.sqrt(-np.expm1(np.log1p(-share)[..., None] * relative)).astype(np.float32) @ to_draws
        return np.square(sd, out=sd)

    @cached_property
    def _by_range(self) -> tuple[np.ndarray, np.ndarray]:
        """A few values (K,) of that proportion, and the map (K, S) from left-out sds there to the draws'.

        Chebyshev interpolation is right to single precision, and spares a power for each row and draw.
        """
        kriging = self.kriging
        logs = 2 * min(kriging.smoothness, 1) * np.log(kriging.range * self.extent / self.range.values)
        middle, reach = (logs.max() + logs.min()) / 2, np.ptp(logs) / 2 + 1e-9
        nodes = chebpts1(math.ceil(16 / math.asinh(1.4 / reach)))
        at_nodes, at_draws = (chebvander(x, len(nodes) - 1).T for x in (nodes, (logs - middle) / reach))
        to_draws = np.linalg.solve(at_nodes, at_draws) * self.sd.values
        return np.exp(middle + reach * nodes), to_draws.astype(np.float32)
