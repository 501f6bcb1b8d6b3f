"""A fitted term that has a state for each of its members at each fitted time."""

import threading
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.terms.covariates import as_index
from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Inputs, Part, Seed
from sivi_numpyro.terms.time.process import Process

# How many numbers of the innovations at new times are kept for later rows.
_MOST_KEPT = 2**27


@dataclass(frozen=True, eq=False, kw_only=True)
class StatesEffect(Effect):
    """States at other times are drawn from the dynamics, jointly over members and times.

    A subclass reads each row's "member" and "position", and gives the `innovations`.

    Attributes:
        sd: As in the summary, where a random walk's is for one unit of the user's time.
        states: Shape (S, members, times).
    """

    sd: Draws
    process: Process
    states: Draws

    @abstractmethod
    def innovations(self, position: float, seed: Seed) -> np.ndarray:
        """Draws (members, S) of unit scale that depend on nothing but the arguments."""

    def part(self, rows: Inputs, seed: Seed) -> Part:
        fitted, known = self.states.values, self.process.positions
        members, positions = rows["member"], rows["position"]
        index = np.searchsorted(known, positions).clip(max=len(known) - 1)
        values = np.ascontiguousarray(fitted[:, members, index].T, float)
        for position in np.unique(positions[known[index] != positions]):
            at = positions == position
            values[at] = self._state(members[at], position, seed)
        mean = values.mean(axis=1)
        return Part(mean, (values - mean[:, None]).astype(np.float32))

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> Effect:
        def noise(position: float) -> np.ndarray:
            return self._step_sd * self._kept_innovations(position + 0.0, seed)

        states = np.array([self.process.state(position, noise) for position in self.process.positions])
        return replace(self, states=replace(self.states, values=states.T))

    def doubts(self, rows: Inputs) -> list[Doubt]:
        return [*super().doubts(rows), *self.process.doubts(rows["position"])]

    def at_fitted_times(self, members: pd.Index | None) -> tuple[pd.Index, Inputs]:
        """The `display` of every member, with these labels, at every fitted time."""
        clock, count = self.process.clock, self.states.values.shape[1]
        assert clock is not None
        index, unit = as_index(clock.time, clock.times), clock.time.units.get(clock.time.name, "")
        if unit.startswith("period"):
            periods = pd.PeriodIndex.from_ordinals(clock.times.astype(int), freq=pd.PeriodDtype(unit).freq)
            index = periods.to_timestamp().rename(index.name)
        rows = {"member": np.arange(count).repeat(len(index)), "position": np.tile(clock.positions, count)}
        return index if members is None else pd.MultiIndex.from_product([members, index]), rows

    @property
    def _step_sd(self) -> np.ndarray:
        return self.sd.values * self.process.walk

    def _state(self, members: np.ndarray, position: float, seed: Seed) -> np.ndarray:
        return self.process.state(
            position,
            lambda at: self._step_sd * self._kept_innovations(at + 0.0, seed)[members],
            lambda k: self.states.values[:, members, k].T,
        )

    @cached_property
    def _kept_innovations(self) -> Callable[[float, Seed], np.ndarray]:
        kept = lru_cache(max(_MOST_KEPT // self.states.values[..., 0].size, 4))(self.innovations)
        lock = threading.Lock()

        def once(position: float, seed: Seed) -> np.ndarray:
            with lock:
                return kept(position, seed)

        return once
