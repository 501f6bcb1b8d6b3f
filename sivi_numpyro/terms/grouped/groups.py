"""`(1 | g)`: a random intercept for each level."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.formula.parsing import Call, parse_side
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.effect import (
    Doubt,
    Draws,
    Effect,
    Inputs,
    Part,
    Seed,
    Unresolved,
    keyed_normals,
    own_random,
)
from sivi_numpyro.terms.grouped.grouping import Grouping, is_free
from sivi_numpyro.terms.matrices import indicators


class Groups(Term):
    """effect ~ Normal(0, sd), independently for each level."""

    function = "|"

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("group")
        self.grouping = Grouping.learn(call.arguments[1], training.reference)
        level = self.grouping.read(training.table)["level"]
        self.design, self.shape, self.site = (
            indicators(level),
            (len(self.grouping.cells),),
            f"effect_{self.number}",
        )
        self.sd = training.sd(f"sd({self.grouping.name})", f"group_sd_{self.number}")
        self.seen, self.is_free = np.unique(level), is_free(level, training)

    @classmethod
    def claims(cls, call: Call) -> bool:
        return call.arguments[0] == "1"

    @classmethod
    def check(cls, call: Call) -> list[str]:
        return parse_side(call.arguments[1]).columns

    def prior(self) -> Prior:
        return Prior(self.sd.sample())

    def effect(self, draws: Mapping[str, np.ndarray]) -> "GroupEffect":
        grouping = replace(self.grouping, cells=self.grouping.cells[self.seen])
        values = self.unit * draws[self.site][:, self.seen]
        effects = Draws(f"group_effect_{self.number}", values, {f"level_{self.number}": grouping.levels})
        return GroupEffect(
            name=self.name,
            grouping=grouping,
            sd=self.sd.reported(draws),
            effects=effects,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupEffect(Effect):
    kind, switch, listed_last = "groups", "groups", True
    grouping: Grouping
    sd: Draws
    effects: Draws

    def read(self, table: pd.DataFrame) -> Inputs:
        return self.grouping.read(table)

    def part(self, rows: Inputs, seed: Seed) -> Part:
        is_new, new = rows["level"] < 0, None
        if is_new.any():
            variance = is_new[:, None] * np.square(self.sd.values, dtype=np.float32)
            new = Unresolved(
                variance, lambda: keyed_normals(seed, self.name, rows["key"], variance.shape[1:])
            )
        return Part(*self.effects.times(indicators(rows["level"])), new)

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> Effect:
        normals = own_random(seed, self.name).standard_normal(self.effects.values.shape)
        return replace(self, effects=replace(self.effects, values=self.sd.values[:, None] * normals))

    def doubts(self, rows: Inputs) -> list[Doubt]:
        return [self.grouping.doubt(rows)]

    def display(self, table: pd.DataFrame | None) -> tuple[pd.Index, Inputs]:
        if table is not None:
            return super().display(table)
        index = pd.Index(self.grouping.levels, name=self.grouping.name)
        return index, {"level": np.arange(len(index))}
