"""`s(x)`: a cubic spline whose wiggliness is inferred."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import linalg

from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.cycles import guess_period
from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Inputs, Part, Seed
from sivi_numpyro.terms.fixed import BETA_SD
from sivi_numpyro.terms.matrices import Blocks, rows_by_level
from sivi_numpyro.terms.multiplier import Multiplier, read_by
from sivi_numpyro.terms.priors import Hyperparameter
from sivi_numpyro.terms.smooths.spline import (
    FEWEST_VALUES,
    Spline,
    holds_its_ends,
    knots_among,
    learn_covariate,
)
from sivi_numpyro.validation import require_count, require_positive

# The prior sets the wiggliness, so knots need only be enough. Each is a dense column of the design.
DEFAULT_KNOTS, MAX_KNOTS = 20, 200
# Lower and wider than that of other sds, so that a curve can shrink to a line.
_LOG_SD_PRIOR = (math.log(0.25), 1.5)
# With more curves than this they share one sd, since each hyperparameter costs refits of the conditional.
_MAX_SDS = 8


class Smooth(Term):
    """A penalised cubic regression spline: a line, plus wiggles whose prior penalises the integral of f″².

    The wiggles are orthogonal over the training rows, to each other and to the line, and their typical prior
    size there is the sd. The curve averages zero. `by=` a factor gives a curve for each level, and `by=` a
    number multiplies the curve. A line or a level that the fixed effects already have is left to them.
    Each curve has its knots among its own rows, and by default holds its end values beyond them.
    """

    function, column_options = "s", ("by",)
    options = ("k", "cyclic", "period", "by", "extrapolation")

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("smooth")
        self.spline, table = _spline(call, training), training.table
        x, notes = self.spline.covariate.finite_numbers(table), []
        if self.spline.cyclic and "period" not in call.options:
            notes.append(
                f"{self.name} repeats every {np.ptp(self.spline.knots):.5g}, a guess from the name and the "
                f"values of {self.spline.covariate.name}. Give period= if that is not its cycle."
            )
        self.by, multipliers, labels, per = None, np.ones((len(x), 1)), [""], 1.0
        if "by" in call.options:
            self.by = by = Multiplier.learn(call, training)
            per, notes = by.size, notes + by.notes(self.name, training)
            multipliers = np.eye(len(by.levels) or 1)[by.codes(table)] * by.numbers(table)[:, None] / per
            labels = [f" | {by.values.name}{level}" for level in [f"[{one}]" for one in by.levels] or [""]]
        self.notes = notes
        self.splines = [_for_rows(self.spline, x[one != 0], holds_its_ends(call)) for one in multipliers.T]

        plain, wiggles, sizes, plain_rows, wiggle_rows = [], [], [], [], []
        for spline, multiplier in zip(self.splines, multipliers.T, strict=True):
            # A level with few rows, or none, borrows the spread of all rows that lie among its knots.
            among = spline.cyclic | (x == np.clip(x, *spline.knots[[0, -1]]))
            weights = multiplier**2 + 1e-2 * (np.mean(multiplier**2) or 1.0) * among
            level_and_line, wiggle, size = replace(spline, limits=None).basis(x, weights)
            plain.append(level_and_line[:, 0 if self.by else 1 :])
            wiggles.append(wiggle)
            sizes.append(size)
            values = spline(x) * multiplier[:, None]
            plain_rows.append(values @ plain[-1])
            wiggle_rows.append(values @ wiggle)
        new = beyond_fixed_effects(np.hstack(plain_rows), training)
        self.to_knots = np.hstack([linalg.block_diag(*plain) @ new, linalg.block_diag(*wiggles)]) / per
        self.design = np.hstack([np.hstack(plain_rows) @ new, *wiggle_rows])
        self.shape, self.site = self.design.shape[1:], f"smooth_{self.number}"
        self.sizes = np.concatenate([np.zeros(new.shape[1]), *sizes])
        owner = np.repeat([0, *range(len(sizes))], [new.shape[1], *map(len, sizes)])
        if self.by and len(labels) > _MAX_SDS:
            labels, owner = [f" | {self.by.values.name}"], 0 * owner
        self.owner = owner
        name, unit = self.spline.covariate.name, self.unit / per
        self.sds = wiggle_sds([f"sd(s({name}){label})" for label in labels], self.number, unit, training)

    @classmethod
    def check(cls, call: Call) -> list[str]:
        if len(call.arguments) > 2:
            raise ValueError("a smooth takes one column or two, and options by name")
        names = super().check(call)
        if require_count("k", call.setting("k", DEFAULT_KNOTS), least=FEWEST_VALUES) > MAX_KNOTS:
            raise ValueError(f"k is the number of knots, and the limit is {MAX_KNOTS}")
        if call.setting("cyclic", False) not in (True, False):
            raise ValueError("cyclic must be True or False; give the length of the cycle as period")
        if "period" in call.options:
            require_positive("period", call.setting("period"))
        holds_its_ends(call)
        return names

    def prior(self) -> Prior:
        sds = jnp.stack([sd.sample() for sd in self.sds])
        return Prior(jnp.where(self.sizes > 0, sds[self.owner] * self.sizes, BETA_SD))

    def effect(self, draws: Mapping[str, np.ndarray]) -> "SmoothEffect":
        values = self.unit * draws[self.site] @ self.to_knots.T
        values = values.reshape(len(values), -1, self.spline.size)
        levels = self.by.levels if self.by else []
        axes = {f"curve_{self.number}": levels or None, f"knot_{self.number}": None}
        return SmoothEffect(
            name=self.name,
            spline=self.spline if levels else self.splines[0],
            by_level=self.splines if levels else [],
            by=self.by.values if self.by else None,
            centre=self.by.centre if self.by else 0.0,
            sds=[sd.reported(draws) for sd in self.sds],
            values=Draws(f"smooth_value_{self.number}", values, axes),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothEffect(Effect):
    """A fitted smooth, by its values at the knots.

    Attributes:
        values: Shape (S, curves, knots).
        by_level: The spline of each curve, if they do not all have `spline`.
        centre: The origin of a numeric `by`.
    """

    kind = "smooth"
    spline: Spline
    by: Expression | None
    sds: list[Draws]
    values: Draws
    by_level: list[Spline] = field(default_factory=list)
    centre: float = 0.0

    def read(self, table: pd.DataFrame) -> Inputs:
        by = Multiplier(self.by, centre=self.centre) if self.by else None
        return {"x": self.spline.covariate.numbers(table), **read_by(by, table)}

    def part(self, rows: Inputs, seed: Seed) -> Part:
        design, level = self.spline(rows["x"]), rows["level"]
        if self.by_level:
            for curve, own in rows_by_level(level):
                design[own] = self.by_level[curve](rows["x"][own])
        design *= rows["by"][:, None]
        return Part(*self.values.times(Blocks(level, design) if self.values.values.shape[1] > 1 else design))

    def doubts(self, rows: Inputs) -> list[Doubt]:
        spline = (self.by_level or [self.spline])[0]
        there = "is a straight line" if spline.limits is None else "holds its end value"
        reason = (
            f"{spline.covariate.name} lies far outside its values in the survey, where {self.name} {there}"
        )
        return [*super().doubts(rows), Doubt(self.spline.is_far(rows["x"]), reason)]

    def own_rows(self) -> tuple[pd.Index, Inputs]:
        (x, index), curves = self.spline.grid(100), self.values.values.shape[1]
        if self.by and self.by.levels:
            index = pd.MultiIndex.from_product([self.by.levels, index], names=[self.by.name, index.name])
        level = np.arange(curves).repeat(len(x))
        return index, {"x": np.tile(x, curves), "level": level, "by": np.ones(len(index))}


def wiggle_sds(rows: list[str], number: int, unit: float, training: Training) -> list[Hyperparameter]:
    """The sds of the smooth with this `number`, for their `rows` of the summary."""
    return [
        training.hyperparameter(row, f"smooth_sd_{number}_{k}", "log", _LOG_SD_PRIOR, unit)
        for k, row in enumerate(rows)
    ]


def beyond_fixed_effects(design: np.ndarray, training: Training) -> np.ndarray:
    """Orthonormal mixtures (m, r) of the columns of `design` (n, m) that the fixed effects lack."""

    def null_space(matrix: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix.T @ matrix)
        return vectors[:, values < 1e-12]

    design = design / np.sqrt(len(design))
    spanned = design @ null_space(training.unexplained(design))
    return null_space(spanned.T @ design / np.maximum(np.linalg.norm(spanned, axis=0), 1e-6)[:, None])


def _spline(call: Call, training: Training) -> Spline:
    """Knots lie at quantiles of the distinct fitted values, or evenly round a cycle."""
    covariate, distinct = learn_covariate(call.arguments[0], training)
    x, most = covariate.finite_numbers(training.table), call.setting("k", DEFAULT_KNOTS)
    if not call.setting("cyclic", "period" in call.options):
        return Spline.at_quantiles(covariate, x, most, distinct)
    period = call.setting("period") or guess_period(covariate, distinct)
    # The part of a cycle that has no data gets knots too.
    count = min(most, max(len(distinct), round(period / np.median(np.diff(distinct)))))
    return Spline(covariate, distinct[0] + np.linspace(0, period, count + 1), True)


def _for_rows(spline: Spline, x: np.ndarray, holds: bool) -> Spline:
    """The spline of one curve, whose rows have the values `x`."""
    if spline.cyclic:
        return spline
    ends = np.array([x.min(), x.max()]) if len(x) else spline.knots[[0, -1]]
    return replace(spline, knots=knots_among(x, spline.size, spline.knots), limits=ends if holds else None)
