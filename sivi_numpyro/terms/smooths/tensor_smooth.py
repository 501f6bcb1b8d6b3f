"""`s(a, b)`: a smooth surface over two covariates, with its own wiggliness along each."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull, QhullError

from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Inputs, Part, Seed
from sivi_numpyro.terms.fixed import BETA_SD
from sivi_numpyro.terms.smooths.smooth import beyond_fixed_effects, wiggle_sds
from sivi_numpyro.terms.smooths.spline import FEWEST_VALUES, Spline, holds_its_ends, learn_covariate
from sivi_numpyro.validation import require_count

# Along each covariate, so the design has their square as dense columns.
DEFAULT_KNOTS, MAX_KNOTS = 10, 30
# A coefficient's sd falls with this power of its frequency. A cubic spline's is 2; on simulated ridges, peaks
# and kinks 2.5 had smaller errors, and 3 had intervals that were too narrow.
_DECAY = 2.5
# The frequency of a straight line, where that of the first wiggle is 1.
_LINE = 2 / 3
# Points along each side of the contour plot.
_GRID = 50


class TensorSmooth(Term):
    """A plane, plus products of a spline of each covariate. The surface averages zero over the rows.

    The product of curves with the frequencies f and g has a coefficient whose sd is
    (f^2 / sd_a^(2/p) + g^2 / sd_b^(2/p))^(-p/2), with p = `_DECAY`. So each sd is that of the broadest wiggle
    along its covariate, and as one falls to zero the surface becomes a curve in the other.
    """

    function, arguments, options = "s", 2, ("k", "extrapolation")

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("smooth")
        self.splines, points, curves, frequencies = [], [], [], []
        for text, most in zip(call.arguments, _knot_counts(call), strict=True):
            covariate, distinct = learn_covariate(text, training)
            x = covariate.finite_numbers(training.table)
            self.splines.append(spline := Spline.at_quantiles(covariate, x, most, distinct))
            plain, wiggles, sizes = spline.basis(x, np.ones(len(x)))
            points.append(x)
            curves.append(np.hstack([plain, wiggles]))
            frequencies.append(np.concatenate([[0, _LINE], np.sqrt(sizes[:1] / sizes)]))
        names = [spline.covariate.name for spline in self.splines]
        try:
            square = _in_unit_square(self.splines, np.column_stack(points))
            self.hull, self.holds = square[ConvexHull(square).vertices], holds_its_ends(call)
        except QhullError:
            raise ValueError(f"{' and '.join(names)} lie on one line; write s({call.arguments[0]})") from None

        values, products = _products(self.splines, np.column_stack(points)), np.kron(*curves)
        products -= values.mean(axis=0) @ products
        pairs = np.stack(np.meshgrid(*frequencies, indexing="ij")).reshape(2, -1)
        is_wiggle = pairs.sum(axis=0) > _LINE
        plane = products[:, ~is_wiggle][:, 1:]
        plane = plane @ beyond_fixed_effects(values @ plane, training)
        self.to_knots, self.frequencies = np.hstack([plane, products[:, is_wiggle]]), pairs[:, is_wiggle]
        self.design = values @ self.to_knots
        self.shape, self.site = self.design.shape[1:], f"smooth_{self.number}"
        rows = [f"sd({name} | s({', '.join(names)}))" for name in names]
        self.sds = wiggle_sds(rows, self.number, self.unit, training)

    @classmethod
    def claims(cls, call: Call) -> bool:
        return len(call.arguments) == 2

    @classmethod
    def check(cls, call: Call) -> list[str]:
        if call.arguments[1].isdigit():
            raise ValueError(f"give the number of knots by name, as k={call.arguments[1]}")
        names = super().check(call)
        _knot_counts(call)
        holds_its_ends(call)
        return names

    def prior(self) -> Prior:
        along = [sd.sample() for sd in self.sds]
        a, b = (sd ** (-2 / _DECAY) * f**2 for sd, f in zip(along, self.frequencies, strict=True))
        return Prior(jnp.concatenate([np.full(self.shape[0] - len(a), BETA_SD), (a + b) ** (-_DECAY / 2)]))

    def effect(self, draws: Mapping[str, np.ndarray]) -> "TensorEffect":
        values = self.unit * draws[self.site] @ self.to_knots.T
        return TensorEffect(
            name=self.name,
            splines=self.splines,
            hull=self.hull,
            holds=self.holds,
            sds=[sd.reported(draws) for sd in self.sds],
            values=Draws(f"smooth_value_{self.number}", values, {f"knot_{self.number}": None}),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class TensorEffect(Effect):
    """A fitted surface, by its values at every pair of knots.

    Attributes:
        hull: Shape (m, 2), the corners of the fitted rows' convex hull, anticlockwise, in the unit square
            that the knots span.
        holds: Whether a point outside the hull has the value of the nearest point on it.
    """

    kind = "tensor smooth"
    splines: list[Spline]
    hull: np.ndarray
    holds: bool
    sds: list[Draws]
    values: Draws

    def read(self, table: pd.DataFrame) -> Inputs:
        return {"x": np.column_stack([spline.covariate.numbers(table) for spline in self.splines])}

    def part(self, rows: Inputs, seed: Seed) -> Part:
        x = rows["x"]
        if self.holds:
            x = x + self._to_hull(x) * [np.ptp(spline.knots) for spline in self.splines]
        return Part(*self.values.times(_products(self.splines, x)))

    def doubts(self, rows: Inputs) -> list[Doubt]:
        names = ", ".join(spline.covariate.name for spline in self.splines)
        there = "holds its value at their edge" if self.holds else "goes on in straight lines"
        reason = f"({names}) lies far outside its values in the survey, where {self.name} {there}"
        is_far = np.any([spline.is_far(x) for spline, x in zip(self.splines, rows["x"].T, strict=True)], 0)
        return [*super().doubts(rows), Doubt(is_far, reason)]

    def own_rows(self) -> tuple[pd.Index, Inputs]:
        """The points of a grid that lie within half a cell of the hull."""
        numbers, labels = zip(*(spline.grid(_GRID) for spline in self.splines), strict=True)
        x = np.stack(np.meshgrid(*numbers, indexing="ij"), axis=-1).reshape(-1, 2)
        inside = np.abs(self._to_hull(x)).max(axis=1) <= 0.5 / (_GRID - 1)
        return pd.MultiIndex.from_product(labels)[inside], {"x": x[inside]}

    def _to_hull(self, x: np.ndarray) -> np.ndarray:
        """The shortest step (n, 2) within the unit square from each point to the hull; zero inside it."""
        points = _in_unit_square(self.splines, x)
        best, is_outside = np.full_like(points, np.inf), np.zeros(len(points), bool)
        for corner, side in zip(self.hull, np.roll(self.hull, -1, axis=0) - self.hull, strict=True):
            offset = points - corner
            is_outside |= offset @ [-side[1], side[0]] < 0
            step = np.clip(offset @ side / (side @ side), 0, 1)[:, None] * side - offset
            best = np.where((np.hypot(*step.T) < np.hypot(*best.T))[:, None], step, best)
        return np.where(is_outside[:, None], best, 0)


def _products(splines: list[Spline], x: np.ndarray) -> np.ndarray:
    """The product of each pair of splines at the points `x` (n, 2), shape (n, pairs)."""
    a, b = (spline(values) for spline, values in zip(splines, x.T, strict=True))
    return (a[:, :, None] * b[:, None]).reshape(len(x), -1)


def _in_unit_square(splines: list[Spline], x: np.ndarray) -> np.ndarray:
    return (x - [spline.knots[0] for spline in splines]) / [np.ptp(spline.knots) for spline in splines]


def _knot_counts(call: Call) -> list[int]:
    counts = call.setting("k", DEFAULT_KNOTS)
    counts = counts if isinstance(counts, list | tuple) else [counts] * 2
    if len(counts) != 2 or max(require_count("k", one, least=FEWEST_VALUES) for one in counts) > MAX_KNOTS:
        raise ValueError(
            f"k is the number of knots along each covariate, or a pair; the limit is {MAX_KNOTS}"
        )
    return list(counts)
