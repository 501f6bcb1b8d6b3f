"""A fitted `series(time, by=subject)` of many subjects, each with states only at the times of its visits."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Inputs, Part, Seed, pooled_normals
from sivi_numpyro.terms.grouped.grouping import Grouping
from sivi_numpyro.terms.time.process import Process


@dataclass(frozen=True, eq=False, kw_only=True)
class SubjectsEffect(Effect):
    """Other times are drawn given a subject's visits on either side, and a new subject from the prior.

    Attributes:
        keys: Shape (u,), ascending: each visit's subject times the number of times, plus its time.
        states: Shape (S, u).
    """

    kind = "series of subjects"
    grouping: Grouping
    sd: Draws
    process: Process
    keys: np.ndarray
    states: Draws

    def read(self, table: pd.DataFrame) -> Inputs:
        return self.grouping.read(table) | {"position": self.process.read(table)}

    def part(self, rows: Inputs, seed: Seed) -> Part:
        level, positions, times = rows["level"], rows["position"], len(self.process.positions)
        visits, neighbours = self.process.around_own(self.keys, level * times, positions)
        names, count = np.column_stack([level.astype(np.uint64), rows["key"]]), len(self.sd.values)

        def prior(some: np.ndarray, at: np.ndarray) -> np.ndarray:
            def noise(own: np.ndarray, position: float) -> np.ndarray:
                return pooled_normals(seed, f"{self.name} at {position + 0.0}", names[some[own]], count)

            return self.process.states(at, noise, count)

        known, rest = self.process.given(
            positions,
            neighbours,
            np.ones(len(level)),
            lambda side, some: self.states.values[:, visits[side, some]].T,
            np.tile(np.square(self.sd.values * self.process.walk, dtype=np.float32), (len(level), 1)),
            prior,
        )
        return Part(np.zeros(len(level)), known, rest)

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> Effect:
        states = replace(self.states, values=self.states.values[:, :0])
        return replace(self, keys=self.keys[:0], states=states)

    def doubts(self, rows: Inputs) -> list[Doubt]:
        return [*super().doubts(rows), self.grouping.doubt(rows), *self.process.doubts(rows)]

    def own_rows(self) -> tuple[pd.Index, Inputs]:
        """The fitted visits."""
        clock = self.process.clock
        assert clock is not None
        level, index = np.divmod(self.keys, len(clock.times))
        subjects = pd.Index(self.grouping.levels, name=self.grouping.name)[level]
        rows = {"level": level, "position": clock.positions[index]}
        rows["key"] = np.zeros((len(level), 1), np.uint64)
        return pd.MultiIndex.from_arrays([subjects, clock.time.as_index(clock.times[index])]), rows
