"""`series(time)`: an effect of time alone, autoregressive or a random walk."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.effect import Draws, Effect, Inputs, Part, Seed, keyed_normals
from sivi_numpyro.terms.grouped.grouping import Grouping, is_free
from sivi_numpyro.terms.matrices import Lookup
from sivi_numpyro.terms.multiplier import MAX_LEVELS, Multiplier, read_by
from sivi_numpyro.terms.time.clock import Clock
from sivi_numpyro.terms.time.dynamics import Dynamics, check_dynamics
from sivi_numpyro.terms.time.process import Process
from sivi_numpyro.terms.time.states import MAX_STATES, StatesEffect
from sivi_numpyro.terms.time.subjects import SubjectsEffect


class Series(Term):
    """A Gaussian Markov chain over the distinct times: AR(1), a random walk, or independent.

    `by=` a number multiplies it, and `by=` a factor gives each level a chain, all with the same parameters.
    A factor of over `MAX_LEVELS` levels names `subjects`, which have states only at their own visits.

    Attributes:
        keys: Shape (states,), ascending: each state's level times the number of times, plus its time.
    """

    function, options, column_options = "series", ("dynamics", "by"), ("by",)

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("series")
        clock, table = Clock.learn(call.arguments[0], training), training.table
        self.by, self.subjects, self.per, notes = None, None, 1.0, []
        label, times, state = clock.time.name, len(clock.times), clock.index(table)
        self.keys, multiplier = np.arange(times), np.ones(len(table))
        by = "by" in call.options and Expression.learn(call.options["by"], training.reference, factor=None)
        if by and len(by.levels or ()) > MAX_LEVELS:
            self.subjects = Grouping.learn(call.options["by"], table)
            state += times * self.subjects.read(table)["level"]
            self.keys, state = np.unique(state, return_inverse=True)
            label, self.is_free = f"{self.subjects.name} | {label}", is_free(state, training)
        elif by:
            self.by = Multiplier.learn(call, training)
            self.keys, self.per = np.arange(times * (len(self.by.levels) or 1)), self.by.size
            state, multiplier = state + times * self.by.codes(table), self.by.numbers(table) / self.per
            label, notes = f"{by.name} | {label}", self.by.notes(self.name, training)
        if len(self.keys) > MAX_STATES:
            raise ValueError(f"its levels have {len(self.keys):,} times in all; the limit is {MAX_STATES:,}")
        self.design = Lookup(state[:, None], multiplier[:, None])
        self.shape, self.site = self.keys.shape, f"series_{self.number}"
        kind = call.setting("dynamics", "ar1")
        per = self.per * Process(kind, clock).walk
        self.sd = training.sd(f"series_sd({label})", f"series_sd_{self.number}", per)
        self.dynamics = Dynamics(
            kind, clock, training, f"series_correlation({label})", f"series_correlation_{self.number}"
        )
        self.notes = notes + self.dynamics.notes

    @classmethod
    def check(cls, call: Call) -> list[str]:
        check_dynamics(call)
        return super().check(call)

    def prior(self) -> Prior:
        level, index = np.divmod(self.keys, len(self.dynamics.clock.times))
        correlation = self.dynamics.sample()
        sd = self.sd.sample(persists=correlation is not None)
        return Prior(sd, chain=self.dynamics.chain(correlation, index, level))

    def effect(self, draws: Mapping[str, np.ndarray]) -> Effect:
        sd, process, labels = self.sd.reported(draws), self.dynamics.fitted(draws), self.dynamics.clock.labels
        variable, values = f"series_value_{self.number}", self.unit / self.per * draws[self.site]
        if self.subjects:
            states = Draws(variable, values, {f"visit_{self.number}": None})
            return SubjectsEffect(
                name=self.name, grouping=self.subjects, sd=sd, process=process, keys=self.keys, states=states
            )
        levels = self.by.levels if self.by and self.by.levels else None
        axes = {f"series_level_{self.number}": levels, f"series_time_{self.number}": labels}
        states = Draws(variable, values.reshape(len(values), -1, len(labels)), axes)
        return SeriesEffect(name=self.name, by=self.by, sd=sd, process=process, states=states)


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesEffect(StatesEffect):
    kind = "series"
    by: Multiplier | None

    def read(self, table: pd.DataFrame) -> Inputs:
        return {"position": self.process.read(table), **read_by(self.by, table)}

    def part(self, rows: Inputs, seed: Seed) -> Part:
        return super().part(rows, seed).times(rows["by"])

    def innovations(self, position: float, seed: Seed) -> np.ndarray:
        return keyed_normals(seed, self.name, np.array([position]), self.states.values.shape[1::-1])[0]

    def own_rows(self) -> tuple[pd.Index, Inputs]:
        levels = pd.Index(self.by.levels, name=self.by.values.name) if self.by and self.by.levels else None
        index, rows = self.at_fitted_times(levels)
        return index, rows | {"by": np.ones(len(index))}

    @property
    def displayed(self) -> Effect:
        return self if self.by and self.by.levels else replace(self, by=None)

    @property
    def varies_around(self) -> str | None:
        return self.by.values.name if self.by else None
