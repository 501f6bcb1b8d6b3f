"""`series(time, by=subject)` for many subjects: each has latents only at the times when it was seen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.covariates import as_index
from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Inputs, Part, Seed, pooled_normals
from sivi_numpyro.terms.grouped.grouping import Grouping, is_free
from sivi_numpyro.terms.matrices import indicators
from sivi_numpyro.terms.time.clock import Clock
from sivi_numpyro.terms.time.dynamics import Dynamics
from sivi_numpyro.terms.time.process import Process

MAX_STATES = 100_000


class Subjects(Term):
    """The model of `Series` with a factor in `by`, which picks this class for a factor of many levels."""

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("series")
        clock, kind = Clock.learn(call.arguments[0], training), call.setting("dynamics", "ar1")
        self.grouping = Grouping.learn(call.options["by"], training.table)
        keys = self.grouping.read(training.table)["level"] * len(clock.times) + clock.index(training.table)
        self.keys, state = np.unique(keys, return_inverse=True)
        if len(self.keys) > MAX_STATES:
            raise ValueError(
                f"its levels are seen at {len(self.keys):,} times in all; the limit is {MAX_STATES:,}"
            )
        self.design, self.shape, self.site = indicators(state), self.keys.shape, f"series_{self.number}"
        label, walk = f"{self.grouping.name} | {clock.time.name}", clock.step**0.5 if kind == "rw" else 1.0
        self.sd = training.sd(f"series_sd({label})", f"series_sd_{self.number}", walk)
        self.dynamics = Dynamics(
            kind, clock, training, f"series_correlation({label})", f"series_correlation_{self.number}"
        )
        self.notes, self.is_free = self.dynamics.notes, is_free(state, training)

    def prior(self) -> Prior:
        subject, index = np.divmod(self.keys, len(self.dynamics.clock.times))
        return Prior(self.sd.sample(), chain=self.dynamics.chain(self.dynamics.sample(), index, subject))

    def effect(self, draws: Mapping[str, np.ndarray]) -> "SubjectsEffect":
        return SubjectsEffect(
            name=self.name,
            grouping=self.grouping,
            sd=self.sd.reported(draws),
            process=self.dynamics.fitted(draws),
            keys=self.keys,
            states=Draws(
                f"series_value_{self.number}", self.unit * draws[self.site], {f"visit_{self.number}": None}
            ),
        )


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
        latest = level * times + np.searchsorted(self.process.positions, positions, "right") - 1
        visits = np.searchsorted(self.keys, latest, "right") - np.array([[1], [0]])
        subject, index = np.divmod(np.append(self.keys, -2 * times)[visits], times)
        names, count = np.column_stack([level.astype(np.uint64), rows["key"]]), len(self.sd.values)

        def prior(some: np.ndarray, at: np.ndarray) -> np.ndarray:
            drawn = np.empty((len(some), count), np.float32)
            for position in np.unique(at):

                def noise(when: float, keys: np.ndarray = names[some[at == position]]) -> np.ndarray:
                    return pooled_normals(seed, f"{self.name} at {when + 0.0}", keys, count)

                drawn[at == position] = self.process.state(position, noise)
            return drawn

        known, rest = self.process.given(
            positions,
            np.where(subject == level, index, -1),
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
        return [*super().doubts(rows), self.grouping.doubt(rows), *self.process.doubts(rows["position"])]

    def display(self, table: pd.DataFrame | None) -> tuple[pd.Index, Inputs]:
        """Its own rows are the fitted visits."""
        if table is not None:
            return super().display(table)
        clock = self.process.clock
        assert clock is not None
        level, index = np.divmod(self.keys, len(clock.times))
        subjects = pd.Index(self.grouping.levels, name=self.grouping.name)[level]
        rows = {
            "level": level,
            "key": np.zeros((len(level), 1), np.uint64),
            "position": clock.positions[index],
        }
        return pd.MultiIndex.from_arrays([subjects, as_index(clock.time, clock.times[index])]), rows
