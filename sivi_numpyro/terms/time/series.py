"""`series(time)`: an effect of time alone, autoregressive or a random walk."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.covariates import learn_by
from sivi_numpyro.terms.effect import Draws, Inputs, Part, Seed, keyed_normals
from sivi_numpyro.terms.matrices import Lookup
from sivi_numpyro.terms.multiplier import MAX_LEVELS, Multiplier
from sivi_numpyro.terms.time.clock import Clock
from sivi_numpyro.terms.time.dynamics import Dynamics, check_dynamics
from sivi_numpyro.terms.time.states import StatesEffect
from sivi_numpyro.terms.time.subjects import MAX_STATES, Subjects


class Series(Term):
    """A Markov chain over the distinct times.

    `by=` a number multiplies it, and `by=` a factor gives each level a chain, all with the same parameters.
    """

    function, options, column_options = "series", ("dynamics", "by"), ("by",)

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("series")
        clock, table = Clock.learn(call.arguments[0], training), training.table
        self.by, label, per, notes = None, clock.time.name, 1.0, []
        state, multiplier, self.copies = clock.index(table), np.ones(len(table)), 1
        if "by" in call.options:
            self.by = by = learn_by(call, training)
            label, per, notes = f"{by.values.name} | {label}", by.size, by.notes(self.name, training)
            state, multiplier = state + len(clock.times) * by.codes(table), by.numbers(table) / per
            self.copies = len(by.levels) or 1
        self.shape, self.site = (self.copies * len(clock.times),), f"series_{self.number}"
        if self.shape[0] > MAX_STATES:
            raise ValueError(
                f"its levels times its times make {self.shape[0]:,}; the limit is {MAX_STATES:,}"
            )
        self.design, self.per = Lookup(state[:, None], multiplier[:, None]), per
        kind = call.setting("dynamics", "ar1")
        walk = clock.step**0.5 if kind == "rw" else 1.0
        self.sd = training.sd(f"series_sd({label})", f"series_sd_{self.number}", per * walk)
        self.dynamics = Dynamics(
            kind, clock, training, f"series_correlation({label})", f"series_correlation_{self.number}"
        )
        self.notes = notes + self.dynamics.notes

    @classmethod
    def learn(cls, call: Call, training: Training) -> list[Term]:
        by = "by" in call.options and Expression.learn(call.options["by"], training.reference, factor=None)
        return [(Subjects if by and len(by.levels or ()) > MAX_LEVELS else cls)(call, training)]

    @classmethod
    def check(cls, call: Call) -> list[str]:
        check_dynamics(call)
        return super().check(call)

    def prior(self) -> Prior:
        index = np.tile(np.arange(len(self.dynamics.clock.times)), self.copies)
        return Prior(self.sd.sample(), chain=self.dynamics.chain(self.dynamics.sample(), index))

    def effect(self, draws: Mapping[str, np.ndarray]) -> "SeriesEffect":
        states = self.unit / self.per * draws[self.site]
        axes = {
            f"series_level_{self.number}": self.by and self.by.levels or None,
            f"series_time_{self.number}": self.dynamics.clock.labels,
        }
        return SeriesEffect(
            name=self.name,
            by=self.by,
            sd=self.sd.reported(draws),
            process=self.dynamics.fitted(draws),
            states=Draws(f"series_value_{self.number}", states.reshape(len(states), self.copies, -1), axes),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesEffect(StatesEffect):
    kind = "series"
    by: Multiplier | None

    def read(self, table: pd.DataFrame) -> Inputs:
        return {
            "position": self.process.read(table),
            "member": self.by.codes(table) if self.by else np.zeros(len(table), int),
            "by": self.by.numbers(table) if self.by else np.ones(len(table)),
        }

    def part(self, rows: Inputs, seed: Seed) -> Part:
        part, by = super().part(rows, seed), rows["by"]
        assert part.deviations is not None
        return Part(part.mean * by, part.deviations * by[:, None].astype(np.float32))

    def innovations(self, position: float, seed: Seed) -> np.ndarray:
        return keyed_normals(seed, self.name, np.array([position]), self.states.values.shape[1::-1])[0]

    def display(self, table: pd.DataFrame | None) -> tuple[pd.Index, Inputs]:
        """A drifting coefficient is shown on its own, and not times its number."""
        if table is not None:
            return table.index, self._unmultiplied.read(table)
        by = self._unmultiplied.by
        index, rows = self.at_fitted_times(pd.Index(by.levels, name=by.values.name) if by else None)
        return index, rows | {"by": np.ones(len(index))}

    @property
    def display_columns(self) -> list[str]:
        return self._unmultiplied.columns

    @property
    def varies_around(self) -> str | None:
        return self.by.values.name if self.by else None

    @property
    def _unmultiplied(self) -> "SeriesEffect":
        return self if self.by and self.by.levels else replace(self, by=None)
