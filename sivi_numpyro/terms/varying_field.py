"""`field(by=x)`: a coefficient of x that varies in space."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.base import Prior, Training
from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Part, Rows, Seed, Unresolved
from sivi_numpyro.terms.surface import OPTIONS, Kriged, Surface, SurfaceTerm


@dataclass(frozen=True)
class Multiplier:
    """The covariate that a surface is a coefficient of, and its root mean square in training."""

    values: Expression
    size: float

    @classmethod
    def learn(cls, text: str, training: Training) -> "Multiplier":
        values = Expression.learn(text, training.reference, factor=None)
        if values.levels is not None:
            raise ValueError(
                f"by must be a number, and {values.name} is a factor; give one level as I(f == 'a')"
            )
        numbers = values.finite_numbers(training.table)
        if np.ptp(numbers) == 0:
            raise ValueError(f"{values.name} is constant, so its coefficient is the static field")
        return cls(values, float(np.sqrt(np.mean(numbers**2))))


class VaryingField(SurfaceTerm):
    """x times a `Surface` with a range and an sd of its own."""

    function, options, column_options = "field", ("by", *OPTIONS), ("by",)

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.by = str(call), Multiplier.learn(call.options["by"], training)
        multiplier = self.by.values.numbers(training.table) / self.by.size
        self.surface = Surface(call, training, self.by.values.name, per=self.by.size, multiplier=multiplier)
        self.design, self.shape = self.surface.values, self.surface.values.shape[1:]
        self.site = f"delta{self.surface.tag}"

    @classmethod
    def claims(cls, call: Call) -> bool:
        return "by" in call.options and "time" not in call.options

    def prior(self) -> Prior:
        return self.surface.prior()

    def effect(self, draws: Mapping[str, np.ndarray]) -> "VaryingEffect":
        kriged, values = self.surface.fitted(draws, self.site)
        weights = Draws(
            f"field_weight{self.surface.tag}", values, {f"basis_function{self.surface.tag}": None}
        )
        return VaryingEffect(name=self.name, by=self.by, surface=kriged, weights=weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class VaryingEffect(Effect):
    kind, switch = "varying field", "field"
    by: Multiplier
    surface: Kriged
    weights: Draws

    def read(self, table: pd.DataFrame) -> Rows:
        return {"points": self.surface.points(table), "by": self.by.values.numbers(table)}

    def part(self, rows: Rows, seed: Seed) -> Part:
        features, by = self.surface.features(rows["points"]), rows["by"].astype(np.float32)[:, None]
        left_out = self.surface.left_out(rows["points"], features, seed)
        return Part(*self.weights.times(features * by), scaled(left_out, by, self.by.size**2))

    def doubts(self, rows: Rows) -> list[Doubt]:
        return [*super().doubts(rows), self.surface.doubt(rows["points"])]

    def display(self, table: pd.DataFrame | None) -> tuple[pd.Index, Rows]:
        if table is None:
            return super().display(table)
        return table.index, {"points": self.surface.points(table), "by": np.ones(len(table))}

    @property
    def display_columns(self) -> list[str]:
        return self.surface.coordinates.columns

    @property
    def varies_around(self) -> str:
        return self.by.values.name


def scaled(left_out: Unresolved, by: np.ndarray, mean_square: float) -> Unresolved:
    """What a surface leaves out, times `by` (rows, 1), whose square had this mean in training."""
    assert left_out.in_training is not None
    return replace(
        left_out,
        variance=left_out.variance * by**2,
        normals=lambda: left_out.normals() * np.sign(by),
        in_training=left_out.in_training * mean_square,
        varies_by="row",
    )
