"""A fitted term that has a state for each of its levels at each fitted time."""

import threading
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Inputs, Part, Seed
from sivi_numpyro.terms.time.process import Process

# The usual 2,000 draws of so many states take 800 MB.
MAX_STATES = 100_000
# How many numbers of the innovations at new times are kept for later rows: 512 MB of them.
_MOST_KEPT = 2**27


@dataclass(frozen=True, eq=False, kw_only=True)
class StatesEffect(Effect):
    """States at other times are drawn from the dynamics, jointly over levels and times.

    A subclass reads each row's "level" and, if it has a clock, its "position", and gives the `innovations`.

    Attributes:
        sd: As in the summary, where a random walk's is for one unit of the user's time.
        states: Shape (S, levels, times), or (S, levels) without a clock.
    """

    sd: Draws
    process: Process = Process()
    states: Draws

    @abstractmethod
    def innovations(self, position: float, seed: Seed) -> np.ndarray:
        """Draws (levels, S) of unit scale that depend on nothing but the arguments."""

    def part(self, rows: Inputs, seed: Seed) -> Part:
        level, known = rows["level"], self.process.positions
        positions = rows.get("position", np.zeros(len(level)))
        index = np.searchsorted(known, positions).clip(max=len(known) - 1)
        values = np.ascontiguousarray(self._fitted[:, level, index].T, float)
        for position in np.unique(positions[known[index] != positions]):
            at = positions == position
            values[at] = self._state(level[at], position, seed)
        return Part.of(values)

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> Effect:
        noise = partial(self._noise, slice(None), seed)
        states = np.array([self.process.state(position, noise) for position in self.process.positions])
        return replace(self, states=replace(self.states, values=states.T.reshape(self.states.values.shape)))

    def doubts(self, rows: Inputs) -> list[Doubt]:
        return [*super().doubts(rows), *self.process.doubts(rows)]

    def at_fitted_times(self, levels: pd.Index | None) -> tuple[pd.Index, Inputs]:
        """The `own_rows` of every level, with these labels, at every fitted time."""
        clock, count = self.process.clock, self.states.values.shape[1]
        if clock is None:
            return levels, {"level": np.arange(count)}
        index, unit = clock.time.as_index(clock.times), clock.time.units.get(clock.time.name, "")
        if unit.startswith("period"):
            periods = pd.PeriodIndex.from_ordinals(clock.times.astype(int), freq=pd.PeriodDtype(unit).freq)
            index = periods.to_timestamp().rename(index.name)
        rows = {"level": np.arange(count).repeat(len(index)), "position": np.tile(clock.positions, count)}
        return index if levels is None else pd.MultiIndex.from_product([levels, index]), rows

    @property
    def _fitted(self) -> np.ndarray:
        return np.atleast_3d(self.states.values)

    def _noise(self, level: np.ndarray | slice, seed: Seed, position: float) -> np.ndarray:
        return self.sd.values * self.process.walk * self._kept_innovations(position + 0.0, seed)[level]

    def _state(self, level: np.ndarray, position: float, seed: Seed) -> np.ndarray:
        noise = partial(self._noise, level, seed)
        return self.process.state(position, noise, lambda k: self._fitted[:, level, k].T)

    @cached_property
    def _kept_innovations(self) -> Callable[[float, Seed], np.ndarray]:
        kept = lru_cache(max(_MOST_KEPT // self._fitted[..., 0].size, 4))(self.innovations)
        lock = threading.Lock()

        def once(position: float, seed: Seed) -> np.ndarray:
            with lock:
                return kept(position, seed)

        return once
