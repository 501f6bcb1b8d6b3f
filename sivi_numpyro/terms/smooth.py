"""`s(x)`: a cubic spline whose wiggliness is inferred."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import linalg
from scipy.interpolate import CubicSpline

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Part, Rows, Seed
from sivi_numpyro.terms.fixed import BETA_SD
from sivi_numpyro.terms.matrices import Blocks
from sivi_numpyro.validation import require_count, require_positive

DEFAULT_KNOTS = 20
MAX_KNOTS = 200
MAX_CURVES = 50
LOG_SD_PRIOR = (math.log(0.25), 1.5)

# With more curves than this, they share one sd.
_MAX_SDS = 8


@dataclass(frozen=True, eq=False)
class Spline:
    """Cubic splines of a covariate, each 1 at its own knot and 0 at the others.

    Attributes:
        knots: Shape (k,). A cyclic spline has one more, a period after the first.
    """

    covariate: Expression
    knots: np.ndarray
    cyclic: bool

    @cached_property
    def _functions(self) -> CubicSpline:
        values = np.eye(len(self.knots) - self.cyclic)
        if self.cyclic:
            return CubicSpline(self.knots, np.vstack([values, values[0]]), bc_type="periodic")
        return CubicSpline(self.knots, values, bc_type="natural")

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Their values, shape (n, k). Past the last knot they repeat, or go on in a straight line."""
        if self.cyclic:
            return self._functions(x)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        return self._functions(inside) + (x - inside)[:, None] * self._functions(inside, 1)

    def wiggles(self) -> np.ndarray:
        """Columns (k, m) of values at the knots whose integrated squared curvature is the identity."""
        curvature, widths = self._functions(self.knots, 2), np.diff(self.knots)[:, None]
        # The curvature is linear between knots, so its mean and its change there give the integral.
        mean, change = (curvature[1:] + curvature[:-1]) / 2, np.diff(curvature, axis=0)
        _, sizes, directions = linalg.svd(np.vstack([mean * np.sqrt(widths), change * np.sqrt(widths / 12)]))
        count = len(sizes) - (1 if self.cyclic else 2)
        return directions[:count].T / sizes[:count]


class Smooth(Term):
    """A straight line, plus wiggles with a prior that penalises their squared curvature.

    The wiggles are orthogonal over the training rows, to each other and to the line, and their typical prior
    size there is the sd. The curve averages zero. `by=` a factor gives a curve for each level, and `by=` a
    number multiplies the curve. A line or a level that the fixed effects already have is left to them.
    """

    function, options, column_options = "s", ("k", "cyclic", "period", "by"), ("by",)

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("smooth")
        self.spline = _spline(call, training.reference)
        x = self.spline.covariate.finite_numbers(training.table)
        self.by = (
            Expression.learn(call.options["by"], training.reference, factor=None)
            if "by" in call.options
            else None
        )
        multipliers, labels = np.ones((len(x), 1)), [""]
        if self.by and self.by.levels:
            if len(self.by.levels) > MAX_CURVES:
                raise ValueError(
                    f"{self.by.name} has {len(self.by.levels)} levels; the limit is {MAX_CURVES}"
                )
            multipliers = np.eye(len(self.by.levels))[self.by.codes(training.table)]
            labels = [f" | {self.by.name}[{level}]" for level in self.by.levels]
        elif self.by:
            multipliers, labels = self.by.finite_numbers(training.table)[:, None], [f" | {self.by.name}"]
        per = float(np.sqrt(np.mean(np.square(multipliers).sum(axis=1)))) or 1.0

        values, multipliers = self.spline(x), multipliers / per

        def at_rows(matrices: Sequence[np.ndarray]) -> np.ndarray:
            return np.hstack(
                [values @ m * one[:, None] for m, one in zip(matrices, multipliers.T, strict=True)]
            )

        plain, wiggles, sizes = zip(*(self._curve(values, x, one) for one in multipliers.T), strict=True)
        new = _beyond_fixed_effects(at_rows(plain), training)
        self.to_knots = np.hstack([linalg.block_diag(*plain) @ new, linalg.block_diag(*wiggles)]) / per
        self.design = np.hstack([at_rows(plain) @ new, at_rows(wiggles)])
        self.shape, self.site = self.design.shape[1:], f"smooth_{self.number}"
        self.sizes = np.concatenate([np.zeros(new.shape[1]), *sizes])
        owner = np.repeat([0, *range(len(sizes))], [new.shape[1], *map(len, sizes)])
        if self.by and len(labels) > _MAX_SDS:
            labels, owner = [f" | {self.by.name}"], 0 * owner
        self.owner = owner
        self.sds = [
            training.hyperparameter(
                f"sd(s({self.spline.covariate.name}){label})",
                f"smooth_sd_{self.number}_{k}",
                "log",
                LOG_SD_PRIOR,
                self.unit / per,
            )
            for k, label in enumerate(labels)
        ]

    @classmethod
    def check(cls, call: Call) -> list[str]:
        if len(call.arguments) > 1:
            raise ValueError("a smooth takes one column; a surface over two comes from coords")
        names = super().check(call)
        if require_count("k", call.setting("k", DEFAULT_KNOTS), least=4) > MAX_KNOTS:
            raise ValueError(f"k is the number of knots, and the limit is {MAX_KNOTS}")
        if call.setting("cyclic", False) not in (True, False):
            raise ValueError("cyclic must be True or False; give the length of the cycle as period")
        if "period" in call.options:
            require_positive("period", call.setting("period"))
        return names

    def _curve(self, values: np.ndarray, x: np.ndarray, multiplier: np.ndarray) -> tuple[np.ndarray, ...]:
        """One curve's level and line, and its wiggles (k, m), at the knots; then the wiggles' sizes."""
        knots = self.spline.knots[: values.shape[1]]
        # A level with few rows, or none, borrows the spread of all rows.
        weights = multiplier**2 + 1e-2 * (np.mean(multiplier**2) or 1.0)
        weights /= weights.sum()
        centre = weights @ x
        line = (knots - centre) / np.sqrt(weights @ (x - centre) ** 2 or 1.0)
        plain = np.column_stack([np.ones(len(knots))] + [line] * (not self.spline.cyclic))
        gram, wiggles = values.T * weights @ values, self.spline.wiggles()
        wiggles -= plain @ (plain.T @ gram @ wiggles)
        variances, turn = linalg.eigh(wiggles.T @ gram @ wiggles)
        kept = np.flatnonzero(variances > 1e-12 * variances[-1])[::-1]
        wiggles = wiggles @ turn[:, kept] / np.sqrt(variances[kept])
        wiggles *= np.where(np.arange(len(knots)) ** 0.5 @ wiggles < 0, -1, 1)
        return plain[:, 0 if self.by else 1 :], wiggles, np.sqrt(variances[kept] / variances[kept].sum())

    def prior(self) -> Prior:
        sds = jnp.stack([sd.sample() for sd in self.sds])
        return Prior(jnp.where(self.sizes > 0, sds[self.owner] * self.sizes, BETA_SD))

    def effect(self, draws: Mapping[str, np.ndarray]) -> "SmoothEffect":
        values = self.unit * draws[self.site] @ self.to_knots.T
        values = values.reshape(len(values), -1, len(self.spline.knots) - self.spline.cyclic)
        axes = {f"curve_{self.number}": self.by.levels if self.by else None, f"knot_{self.number}": None}
        return SmoothEffect(
            name=self.name,
            spline=self.spline,
            by=self.by,
            sds=[sd.reported(draws) for sd in self.sds],
            values=Draws(f"smooth_value_{self.number}", values, axes),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothEffect(Effect):
    """A fitted smooth, by its values at the knots.

    Attributes:
        values: Shape (S, curves, knots).
    """

    kind = "smooth"
    spline: Spline
    by: Expression | None
    sds: list[Draws]
    values: Draws

    def read(self, table: pd.DataFrame) -> Rows:
        rows = {
            "x": self.spline.covariate.numbers(table),
            "curve": np.zeros(len(table), int),
            "by": np.ones(len(table)),
        }
        if self.by:
            rows |= {"curve": self.by.codes(table)} if self.by.levels else {"by": self.by.numbers(table)}
        return rows

    def part(self, rows: Rows, seed: Seed) -> Part:
        design = self.spline(rows["x"]) * rows["by"][:, None]
        return Part(
            *self.values.times(design if self.values.values.shape[1] == 1 else Blocks(rows["curve"], design))
        )

    def doubts(self, rows: Rows) -> list[Doubt]:
        knots, name = self.spline.knots, self.spline.covariate.name
        beyond = np.abs(rows["x"] - np.clip(rows["x"], knots[0], knots[-1])) > np.ptp(knots) / 2
        reason = f"{name} lies far outside its values in the survey, where {self.name} is a straight line"
        return [*super().doubts(rows), Doubt(beyond & (not self.spline.cyclic), reason)]

    def display(self, table: pd.DataFrame | None) -> tuple[pd.Index, Rows]:
        if table is not None:
            return super().display(table)
        covariate, curves = self.spline.covariate, self.values.values.shape[1]
        x = np.linspace(self.spline.knots[0], self.spline.knots[-1], 100)
        is_date = covariate.units.get(covariate.name) == "date"
        index = pd.Index(pd.to_datetime(x, unit="D") if is_date else x, name=covariate.name)
        if self.by and self.by.levels:
            index = pd.MultiIndex.from_product([self.by.levels, index], names=[self.by.name, covariate.name])
        return index, {
            "x": np.tile(x, curves),
            "curve": np.arange(curves).repeat(len(x)),
            "by": np.ones(len(index)),
        }


def _beyond_fixed_effects(design: np.ndarray, training: Training) -> np.ndarray:
    """Orthonormal mixtures (m, r) of the columns of `design` (n, m) that the fixed effects lack."""

    def null_space(matrix: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix.T @ matrix)
        return vectors[:, values < 1e-12]

    design = design / np.sqrt(len(design))
    spanned = design @ null_space(training.unexplained(design))
    return null_space(spanned.T @ design / np.maximum(np.linalg.norm(spanned, axis=0), 1e-6)[:, None])


def _spline(call: Call, table: pd.DataFrame) -> Spline:
    """Knots lie at quantiles of the distinct values, or evenly round a cycle."""
    covariate = Expression.learn(call.arguments[0], table)
    distinct = np.unique(covariate.finite_numbers(table))
    if len(distinct) < 4:
        values = columns.listed(map(columns.label, distinct))
        raise ValueError(
            f"{covariate.name} has only {len(distinct)} different values ({values}), and a smooth needs 4 or "
            f"more; write {covariate.text} or C({covariate.text})"
        )
    count = min(call.setting("k", DEFAULT_KNOTS), len(distinct))
    if not call.setting("cyclic", "period" in call.options):
        return Spline(covariate, np.quantile(distinct, np.linspace(0, 1, count)), False)
    # Months from 1 to 12 have a period of 12, and not of 11.
    period = np.ptp(distinct) + np.median(np.diff(distinct))
    period = call.setting("period", 365.25 if covariate.units.get(covariate.name) == "date" else period)
    return Spline(covariate, distinct[0] + np.linspace(0, period, count + 1), True)
