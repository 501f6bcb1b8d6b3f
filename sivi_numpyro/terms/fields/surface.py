"""A Matérn surface on a basis: the part that every kind of `field(...)` shares, before and after the fit."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.optimize import brentq

from sivi_numpyro.formula.coordinates import EARTH_RADIUS_KM, Coords, flattened
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.machine import side_by_side
from sivi_numpyro.spatial.bases.base import row_chunks
from sivi_numpyro.spatial.bases.covariance import LOG_RANGE_BOUNDS, LOG_RANGE_PRIOR, Covariance, hazard
from sivi_numpyro.spatial.bases.eigenbasis import MAX_RANK, Eigenbasis, Kriging, default_rank
from sivi_numpyro.spatial.coast import Coast, from_map
from sivi_numpyro.spatial.correlation import matern_correlation
from sivi_numpyro.terms.base import Training
from sivi_numpyro.terms.effect import Doubt, Draws, Inputs
from sivi_numpyro.terms.fields.anisotropy import Anisotropy
from sivi_numpyro.terms.fields.domain import afloat
from sivi_numpyro.terms.fields.left_out import SharedLeftOut, around, within_water
from sivi_numpyro.terms.priors import Hyperparameter
from sivi_numpyro.terms.time.chain import Whiten
from sivi_numpyro.validation import float_dtype, require_count, require_positive

OPTIONS = ("rank", "range", "smoothness", "anisotropic")

# The exponential covariance: a field that is taken to be too rough errs towards wide intervals.
_SMOOTHNESS = 0.5
# Ranks are padded to a multiple of this, so that similar tables share compiled code. With more copies of a
# field than the second, their padding would cost more than compiling.
_RANK_STEP, _MOST_PADDED_COPIES = 40, 12
# The default prior has no range at which a default basis holds less than this share of the field's variance,
# but it always has those from a twentieth of the diagonal up. At 0.6 the cod survey's chains still stuck.
_LEAST_HELD, _ALWAYS_ALLOWED = 0.7, math.log(0.05)
# A short range lengthens readily. From long ones, the first field to see the fine detail keeps it from the
# others: on the dogfish survey that ends in a mode 13 nats below the best.
_FIRST_LOG_RANGE = math.log(0.05)
# Fills spare columns. Exact zeros would show in the Hessian's pattern, and so in the compiled shapes.
_PADDING = 1e-12
# Draws whose log ranges differ by less than this share a covariance in simulation.
_RANGE_STEP = 0.2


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


class Scales(NamedTuple):
    """A surface's hyperparameters, as its priors need them.

    Attributes:
        sds: The field's, shape (L,): one for each label.
        relative: The sd of each coefficient given the earlier ones, in a field with sd 1; shape (width,).
        rate: How much the basis misses; see `Surface.hazard`.
        whiten: That of a `Prior` on coefficients whose last axis runs over the basis.
    """

    sds: Array
    relative: Array
    rate: Any
    whiten: Whiten


class Surface:
    """The coefficients of an `Eigenbasis`, delta ~ Normal(0, sd^2 `Covariance`(range)).

    Args:
        label: Tells its rows of the summary apart, as in `range(year)`. The static field has none.
        sd_labels: The same for each of its sds, if it has several.
        per: The size of whatever multiplies the surface, which its sd is given for one unit of.
        max_rank: A limit on the default rank.
        multiplier, batch: For each row, what multiplies the surface and which copy of it is seen.

    Attributes:
        values: The basis at the training rows, times the multiplier, shape (n, width).
            Columns past its rank are padding.
        hazard: Shape (sites,). The basis misses the share `1 - exp(-hazard * rate)` of the variance at a
            site. That is exact at the basis's reference range, and the rate makes the mean right at others.
        tag: Ends the names of its variables.
    """

    basis: Eigenbasis

    def __init__(
        self,
        call: Call,
        training: Training,
        label: str = "",
        *,
        sd_labels: Sequence[str] | None = None,
        per: float = 1.0,
        max_rank: int = MAX_RANK,
        multiplier: Any = 1.0,
        batch: Any = 0,
    ) -> None:
        self.sites, self.notes = training.field_sites
        self.coordinates, self.unit = training.coordinates, training.unit / per
        self.tag, suffix = (f"_{training.number('field') + 1}", f"({label})") if label else ("", "")
        rank = call.setting("rank", training.options["rank"])
        self.stated_smoothness = call.setting("smoothness", training.options["smoothness"])
        smoothness = self.stated_smoothness or _SMOOTHNESS
        self.fixed_range = call.setting("range", None if label else training.options["range"])
        self.range_name, self.prefix, extent = f"range{suffix}", "", self.sites.extent
        if self.fixed_range is None:
            one = training.hyperparameter(self.range_name, f"range{self.tag}", "log", LOG_RANGE_PRIOR, extent)
            self.range = replace(one, start=_FIRST_LOG_RANGE)
        self.sds = (
            [training.sd(f"field_sd{suffix}", f"field_sd{self.tag}", per)]
            if sd_labels is None
            else [
                training.sd(f"field_sd({one})", f"field_sd{self.tag}_{k}", per)
                for k, one in enumerate(sd_labels)
            ]
        )

        self.anisotropy = None
        sites = self.sites
        if call.setting("anisotropic"):
            self.anisotropy = Anisotropy(training, smoothness, suffix, self.tag, multiplier, batch)
            sites = replace(sites, points=sites.points @ self.anisotropy.first_stretch)
        self.fixed = None if self.fixed_range is None else self.fixed_range / extent
        basis = Eigenbasis.build(
            sites, rank or min(default_rank(len(sites)), max_rank), smoothness, self.fixed
        )
        spare = 0
        if training.padded and not rank and not self.anisotropy:
            widest = default_rank(training.reference_sites)
            if np.max(batch) < _MOST_PADDED_COPIES:
                widest += -widest % _RANK_STEP
            spare = max(min(widest, max_rank, 300) - basis.rank, 0)
        self.multiplier = np.reshape(multiplier, (-1, 1))
        self._take(basis, spare)

    def at(self, points: np.ndarray, dtype: type | None = None) -> np.ndarray:
        """The basis (n, width) at `points` (n, d), which are in the frame of `sites`."""
        points = points @ self.anisotropy.first_stretch if self.anisotropy else points
        spare = (0, 0), (0, self.width - self.basis.rank)
        return np.pad(self.basis(points, dtype or float_dtype().type), spare, constant_values=_PADDING)

    def coarsen(self, rank: int, smoothness: float) -> None:
        """Give an isotropic field a basis of this rank and smoothness in place of its own."""
        self._take(Eigenbasis.build(self.sites, rank, smoothness, self.fixed), 0)

    def call_broad(self, training: Training) -> None:
        """Beside a second scale, its range and sds are not the field's, and take names of their own."""

        def renamed(one: Hyperparameter) -> Hyperparameter:
            name, variable = (f"broad_{text.removeprefix('field_')}" for text in (one.name, one.variable))
            given = training.claim(name) or one.given
            return replace(one, name=name, variable=variable, given=given, start=None)

        self.sds, self.prefix = [renamed(sd) for sd in self.sds], "broad_"
        if self.fixed_range is None:
            self.range = renamed(self.range)

    def bound_range(self) -> None:
        """Cut the default prior off at the range below which the basis would hold too little of the field.

        The remainder has no correlation, so there the field would be a nugget in disguise. It would trade
        with any dispersion and any other field's remainder, and its range would mean nothing.
        """

        def shortfall(log_range: float) -> float:
            return _LEAST_HELD - float(np.trace(self.basis.covariance(np.exp(log_range))))

        if self.fixed is None and self.range.given is None and shortfall(LOG_RANGE_BOUNDS[0]) > 0:
            low, high = LOG_RANGE_BOUNDS[0], _ALWAYS_ALLOWED
            least = brentq(shortfall, low, high, xtol=0.05) if shortfall(high) < 0 else high
            self.range = replace(self.range, least=np.array([least]))

    def remarks(self, draws: Mapping[str, np.ndarray]) -> list[str]:
        """A note if over a tenth of the range's draws lie below that cut."""
        if self.fixed is not None or self.range.least is None:
            return []
        shortest = self.range.unit * math.exp(self.range.least[0])
        note = (
            f"{self.range.name} is near {shortest:.3g}, the least that the default prior allows with a rank "
            f"of {self.basis.rank}, and may be shorter. To find out, raise the rank or give it a prior."
        )
        return [note] if np.mean(self.range.values(draws) < shortest) > 0.1 else []

    def drop_noise(self) -> None:
        """Give the coefficients their whole covariance, in a model that lacks what they leave out."""
        self.basis = replace(self.basis, noisy_sites=0)

    def _take(self, basis: Eigenbasis, spare: int) -> None:
        self.basis, self.width, points = basis, basis.rank + spare, self.sites.points
        at_sites, self.hazard = np.empty((len(points), self.width), float_dtype()), np.empty(len(points))
        variances = np.diag(basis.prior(basis.reference_range))

        def fill(some: slice) -> None:
            # At the reference range so little is left out that float32 would lose it.
            at_sites[some] = exact = self.at(points[some], np.float64)
            self.hazard[some] = hazard(np.square(exact[:, : basis.rank]) @ variances)

        side_by_side(fill, list(row_chunks(len(points), self.width, 1 << 19)))
        self.hazard /= hazard(variances.sum())
        self.values = at_sites[self.sites.of_row]
        self.values *= self.multiplier
        self.values[:, basis.rank :] = _PADDING

    @cached_property
    def covariance(self) -> Covariance:
        """Tabulated on first use, when the basis is final."""
        if self.anisotropy:
            self.anisotropy.linearise(self.basis, self.fixed)
        return Covariance.of(self.basis, self.width, self.fixed)

    def sample(self, copies: int, persists: bool) -> Scales:
        """Sample the hyperparameters, for so many copies of the surface, which `persists` if it is AR(1)."""
        log_range = jnp.log(self.range.sample()) if self.fixed is None else np.zeros(())
        relative, rate, regression = self.covariance.at(log_range, copies)
        sds = jnp.array([sd.sample(persists=persists) for sd in self.sds])
        turn = self.anisotropy.sample() if self.anisotropy else None

        def whiten(x: Array) -> tuple[Array, Any]:
            white = x - regression(x)
            return turn(white) if turn else (white, 0.0)

        return Scales(sds, relative, rate, whiten)

    def left_out(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Draws (S,), or one value (1,), of the mean share of the variance that the coefficients lack."""
        ranges = self.range.values(draws) / self.sites.extent if self.fixed is None else np.ones(1)
        return -np.expm1(-np.exp(self.covariance.logs(np.log(ranges))[1]))

    def fitted(self, draws: Mapping[str, np.ndarray], values: np.ndarray) -> tuple["Kriged", np.ndarray]:
        """The surface at its median range, and its weights from coefficients `values` (S, ..., width)."""
        assert self.coordinates is not None
        sites, basis, sds = self.sites, self.basis, [sd.reported(draws) for sd in self.sds]
        sd = sds[0] if sds else Draws(f"field_sd{self.tag}", np.ones(len(values)))
        if len(sds) > 1:
            names = [one.rows[0] for one in sds]
            sd = Draws(
                f"{self.prefix or 'field_'}sd{self.tag}",
                np.column_stack([one.values for one in sds]),
                {f"field{self.tag}": names},
                names,
            )
        if self.fixed_range is None:
            ranges = self.range.reported(draws)
        else:
            fixed = np.full(len(sd.values), float(self.fixed_range))
            ranges = Draws(f"{self.prefix}range{self.tag}", fixed, rows=[self.prefix + self.range_name])
        stretch = np.eye(sites.points.shape[1])
        shape: list[Draws] = []
        if self.anisotropy:
            basis, stretch, shape = self.anisotropy.fitted(basis, draws)
        kriging, to_weights = basis.kriging(float(np.median(ranges.values)) / sites.extent)
        kriged = Kriged(
            self.coordinates,
            sites.centre,
            sites.extent,
            stretch,
            kriging,
            0.0,
            ranges,
            sd,
            shape,
            sites.coast,
        )
        return kriged, values[..., : basis.rank] @ (self.unit * to_weights).astype(values.dtype)


@dataclass(frozen=True, eq=False)
class Kriged:
    """A fitted surface, less its weights.

    Attributes:
        centre, extent, stretch: A site's point is `(coordinates - centre) / extent @ stretch`.
        training_share: The share of the surface's variance that other parts of the model stand in for. It
            is zero unless the model lacks the part that the basis leaves out, as it does beside a lattice.
        sd: Shape (S,), or (S, levels).
        shape: The ratio and angle of its anisotropy, if it has any.
        coast: With a domain, it unfolds a site's point before the stretch.
    """

    coordinates: Coords
    centre: np.ndarray
    extent: float
    stretch: np.ndarray
    kriging: Kriging
    training_share: float
    range: Draws
    sd: Draws
    shape: list[Draws]
    coast: Coast | None = None

    def read(self, table: pd.DataFrame) -> Inputs:
        """The `points` (n, d) of complete rows, about the centre and in units of the extent.

        With a domain, also where they lie on the map (n, 2) once in the water, and how far (n,) they moved.
        """
        if self.coast is None:
            return {"points": (self.coordinates(table) - self.centre) / self.extent}
        wet, moved = afloat(self.coast.water, self.coordinates, self.centre, self.extent, table)
        return {"points": self.coast(wet), "on_map": wet, "moved": moved}

    def flat(self, rows: Inputs) -> np.ndarray:
        """Where `rows` lie on the plane about the centre, in the user's units; shape (n, 2)."""
        if self.coast:
            return self.extent * rows["on_map"]
        return flattened(self.centre + self.extent * rows["points"], self.centre)

    def from_map(self, flat: np.ndarray) -> np.ndarray:
        """The points (n, d) of places (n, 2) on that plane."""
        return from_map(flat, self.centre, self.extent, self.coast)

    def features(self, points: np.ndarray) -> np.ndarray:
        """What the weights multiply, shape (n, rank); in float32 where that saves time."""
        is_large = self.kriging.projection.size > 2**15
        return self.kriging.features(points @ self.stretch, np.float32 if is_large else np.float64)

    def left_out(self, share: np.ndarray, level: Any = 0) -> np.ndarray:
        """Draws (n, S) of the variance that is left out where it is `share` (n,) at the kriging range.

        A draw with a longer range misses less, in proportion to range^(-2 smoothness) close to the data and
        no less at all far from them.
        """
        relative, to_draws = self._by_range
        sd = np.sqrt(-np.expm1(np.log1p(-share)[:, None] * relative)).astype(np.float32) @ to_draws
        if self.sd.values.ndim > 1:
            sd *= self.sds[level]
        return np.square(sd, out=sd)

    def at_own_ranges(self, white: np.ndarray) -> np.ndarray:
        """Give independent weights (S, copies, rank) the covariance of a field with each draw's range."""
        logs, weights = np.log(self.range.values / self.extent), np.empty_like(white)
        bins = np.rint((logs - np.median(logs)) / _RANGE_STEP)
        for some in (bins == one for one in np.unique(bins)):
            values, vectors = np.linalg.eigh(self.kriging.covariance(float(np.exp(logs[some].mean()))))
            weights[some] = white[some] @ (vectors * np.sqrt(values.clip(min=0)) @ vectors.T)
        return weights

    def closeness(self, distance: np.ndarray, share: np.ndarray) -> np.ndarray:
        """The correlation (n,) of the part left out, which is `share` (n,), between sites `distance` apart.

        At short distances that part has all of the field's semivariance.
        """
        kriging = self.kriging
        semivariance = 1 - matern_correlation(distance / (kriging.range / 2), kriging.smoothness)
        return np.clip(1 - 1.5 * semivariance / (share + 1e-12), 0, 1)

    @cached_property
    def sds(self) -> np.ndarray:
        """Shape (levels, S), or (1, S) if the levels share one."""
        return np.ascontiguousarray(self.sd.values.reshape(len(self.sd.values), -1).T, np.float32)

    def doubts(self, rows: Inputs) -> list[Doubt]:
        """Sites that were moved, or are so far off that the coordinates may be in other units or swapped."""
        points, landmarks = rows["points"], self.kriging.landmarks @ np.linalg.inv(self.stretch)
        site = f"({', '.join(self.coordinates.columns)})"
        if self.coast:
            reason = f"{site} lies just outside the domain, and was moved to its nearest point"
            return [Doubt(rows["moved"] > 0, reason)]
        outside = points - np.clip(points, landmarks.min(axis=0), landmarks.max(axis=0))
        reason = f"{site} lies far outside the survey; check the units and order of the coordinates"
        return [Doubt(np.linalg.norm(outside, axis=1) > 0.5, reason)]

    def waters(self, points: np.ndarray) -> np.ndarray:
        """The separate water (n,) in which each of `points` (n, d) lies; 0 without a domain."""
        return self.coast.waters(points) if self.coast else np.zeros(len(points), int)

    @cached_property
    def shared(self) -> Callable[[int], SharedLeftOut]:
        """That of one of the `waters`, found when it is first asked for."""
        return cache(self._shared)

    def _shared(self, water: int) -> SharedLeftOut:
        landmarks = self.kriging.landmarks @ np.linalg.inv(self.stretch)
        points = within_water(landmarks, self.coast, water) if self.coast else around(landmarks)
        if self.coordinates.kind == "lonlat" and not self.coast:
            chords = self.centre + self.extent * points
            points = (
                EARTH_RADIUS_KM * chords / np.linalg.norm(chords, axis=1)[:, None] - self.centre
            ) / self.extent
        return SharedLeftOut.of(self.kriging, points @ self.stretch)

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
        to_draws = np.linalg.solve(at_nodes, at_draws) * (self.sd.values if self.sd.values.ndim == 1 else 1)
        return np.exp(middle + reach * nodes), to_draws.astype(np.float32)
