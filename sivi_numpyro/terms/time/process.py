"""Fitted dynamics: the states of a Gaussian Markov chain between and beyond the known ones.

With a negative correlation, the chain is cos(pi t) times one with the positive correlation, plus sin(pi t)
times noise. At whole positions that is the alternating chain, and between them the variance is kept.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.terms.effect import Doubt, Draws, Inputs, Unresolved
from sivi_numpyro.terms.time.clock import Clock

# Bisection stops at this share of the shortest gap, to which `Clock` rounds its positions.
_RESOLUTION = 2.0**-10
# Moves a position to one that no time has, to name a second innovation for it.
_ELSEWHERE = 2.0**40

# A state as a weighted sum: of the fitted state (True) or the innovation (False) at some positions.
_Sum = dict[tuple[bool, float], Any]


@dataclass(frozen=True, eq=False)
class Process:
    """A fitted `Dynamics`: x(t + gap) = kept x(t) + Normal(0, added), at any real times.

    AR(1) is the Ornstein-Uhlenbeck process, with kept = persistence^gap and added = 1 - kept². A random walk
    is Brownian motion, with kept = 1 and added = gap. Without a clock there is one time, at position 0.
    Draws run along last axes.

    Attributes:
        correlation: Over one unit of the user's time, for the summary.
        persistence: The correlation over one position, shape (S,).
    """

    kind: str = "iid"
    clock: Clock | None = None
    correlation: Draws | None = None
    persistence: np.ndarray | None = None

    @property
    def positions(self) -> np.ndarray:
        """Those of the fitted times, shape (T,)."""
        return self.clock.positions if self.clock else np.zeros(1)

    @property
    def walk(self) -> float:
        """Takes the summary's sd, which in a random walk is for one unit of time, to one position."""
        return self.clock.step**0.5 if self.clock and self.kind == "rw" else 1.0

    def read(self, table: pd.DataFrame) -> np.ndarray:
        """The position of each row, shape (n,)."""
        return self.clock(table) if self.clock else np.zeros(len(table))

    def doubts(self, rows: Inputs) -> list[Doubt]:
        return [self.clock.doubt(rows["position"])] if self.clock else []

    def variance(self, positions: np.ndarray) -> np.ndarray:
        """The prior variance at `positions` (n,)."""
        return np.abs(positions - self._start) if self.kind == "rw" else np.ones(len(positions))

    def state(
        self,
        position: float,
        noise: Callable[[float], np.ndarray],
        fitted: Callable[[int], np.ndarray] | None = None,
    ) -> np.ndarray:
        """Draws (..., S) of the state at `position`. Separate calls give states on one path.

        Args:
            noise: Gives the innovations (..., S) that belong to a position, with the prior's unit of scale.
            fitted: Gives the state at the k-th fitted time. Without it, the path is from the prior.
        """

        def value(is_fitted: bool, at: float) -> np.ndarray:
            return fitted(int(np.searchsorted(self.positions, at))) if fitted and is_fitted else noise(at)

        weights = self._sums(float(position), fitted is not None)
        terms = (value(*key) if weight is None else weight * value(*key) for key, weight in weights.items())
        return reduce(np.add, terms) if weights else 0 * noise(position)

    def states(
        self, positions: np.ndarray, noise: Callable[[np.ndarray, float], np.ndarray], count: int
    ) -> np.ndarray:
        """Draws (n, `count`) from the prior of each row's own chain, at its position (n,).

        `noise(rows, position)` gives the innovations of some of the rows, as in `state`.
        """
        drawn = np.empty((len(positions), count), np.float32)
        for position in np.unique(positions):
            rows = np.flatnonzero(positions == position)
            drawn[rows] = self.state(position, partial(noise, rows))
        return drawn

    def path(self, normals: np.ndarray) -> np.ndarray:
        """Turn standard `normals` (T, ..., S), in place, into states of unit scale at the fitted times."""
        if self.kind == "iid":
            return normals
        states, positions = normals, self.positions
        states[0] *= np.sqrt(self.variance(positions[:1]))
        for k, gap in enumerate(np.diff(positions), start=1):
            kept, added = self._transition(gap)
            states[k] = self._sign(gap) * kept * states[k - 1] + np.sqrt(added) * normals[k]
        return states

    def given(
        self,
        positions: np.ndarray,
        neighbours: np.ndarray,
        closeness: np.ndarray,
        fitted: Callable[[int, np.ndarray], np.ndarray],
        variance: np.ndarray,
        prior: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> tuple[np.ndarray | None, Unresolved]:
        """Each row's own chain, given its states at some times: the mean (rows, S) or None, and the rest.

        Args:
            neighbours: Shape (2, rows), the fitted time at or before each row's, and the one after it, at
                which its chain is known; -1 for none.
            closeness: Shape (rows,), the correlation between the row's chain and the known one.
            fitted: Gives the known states on one side, 0 or 1, for some of the rows.
            variance: Shape (rows, S), the square of each chain's scale. It is overwritten.
            prior: Gives unit-scale draws from the prior, for some of the rows at some positions.
        """
        share, mean = self.variance(positions)[:, None].astype(np.float32), None
        near = np.flatnonzero((closeness > 0) & (neighbours >= 0).any(axis=0))
        sides: list[tuple[int, np.ndarray, np.ndarray]] = []
        if len(near):
            *weights, left = self._bridge(positions[near], neighbours[:, near])
            close = closeness[near, None].astype(np.float32)
            share = np.repeat(share, left.shape[1], axis=1)
            share[near] -= close**2 * (share[near] - left)
            mean = np.zeros_like(variance)
            for side, weight in enumerate(weights):
                if (used := weight.any(axis=1)).any():
                    mean[near[used]] += (close * weight)[used] * fitted(side, near[used])
                    sides.append((side, near[used], ((1 - np.sqrt(1 - close**2)) * weight)[used]))
        if len(near) or self.kind == "rw":
            variance *= np.maximum(share, 0)

        def normals() -> np.ndarray:
            # Matheron's rule: a path from the prior, less its own bridge, has the conditional law.
            draws = prior(np.arange(len(positions)), positions)
            for side, rows, weight in sides:
                at = self.positions[neighbours[side, rows]]
                same = draws[rows] if self.kind == "iid" else prior(rows, at)
                draws[rows] -= weight * same
            return draws / np.sqrt(np.maximum(share, 1e-12)) if sides or self.kind == "rw" else draws

        return mean, Unresolved(variance, normals)

    def around(self, positions: np.ndarray) -> np.ndarray:
        """The `neighbours` (2, rows) of a chain that is known at every fitted time."""
        after = np.searchsorted(self.positions, positions, "right")
        return np.array([after - 1, np.where(after < len(self.positions), after, -1)])

    def around_own(
        self, keys: np.ndarray, first: np.ndarray, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for chains that are known at some times: which of `keys` those are, and the `neighbours`.

        A row's chain is known at the k-th fitted time if the ascending `keys` have `first` (rows,) plus k.
        """
        times = len(self.positions)
        found = np.searchsorted(keys, first + self.around(positions)[0], "right") - np.array([[1], [0]])
        index = np.append(keys, -2 * times)[found] - first
        return found, np.where((index >= 0) & (index < times), index, -1)

    @property
    def _start(self) -> float:
        assert self.clock is not None
        return float(self.positions[0] - self.clock.shortest_gap)

    def _transition(self, gap: Any) -> tuple[Any, Any]:
        """The share of a state that is kept after `gap`, and the variance that is added."""
        if self.persistence is None:
            return np.ones_like(gap), gap
        log_kept = gap * np.log(np.clip(abs(self.persistence), 1e-300, 1 - 1e-12))
        return np.exp(log_kept), -np.expm1(2 * log_kept)

    def _sign(self, position: Any) -> Any:
        if self.persistence is None or self.persistence.min() >= 0:
            return 1.0
        return np.where(self.persistence < 0, np.cos(np.pi * position), 1)

    def _bridge(self, positions: np.ndarray, neighbours: np.ndarray) -> list[np.ndarray]:
        """The weights of the two known states, and the variance left; each (rows, 1) or (rows, S)."""
        cases, which = np.unique(np.column_stack([positions, neighbours.T]), axis=0, return_inverse=True)
        time, indices = cases[:, :1], cases[:, 1:].T[..., None].astype(int)
        (has_before, has_after), (before, after) = indices >= 0, self.positions[indices]
        if self.kind == "iid":
            same = has_before & (before == time)
            found = [same, 0 * same, ~same]
        else:
            if self.kind == "rw":
                has_after = has_after & (time > self._start)
            (kept_in, added_in), (kept_out, added_out) = map(self._transition, abs(time - [before, after]))
            first, second, left = _conditional(
                (kept_in * has_before, np.where(has_before, added_in, self.variance(time[:, 0])[:, None])),
                (kept_out * has_after, np.where(has_after, added_out, 1)),
            )
            sign = self._sign(time)
            weights = sign * self._sign(before) * first, sign * self._sign(after) * second
            found = [*weights, sign**2 * left + (1 - sign**2)]
        return [array.astype(np.float32)[which.ravel()] for array in found]

    @cached_property
    def _sums(self) -> Callable[[float, bool], _Sum]:
        return lru_cache(maxsize=1024)(self._sum)

    def _sum(self, time: float, is_fitted: bool) -> _Sum:
        """The state at `time`, with None for a weight of 1.

        Lévy's construction: draw the path at strides of 2^k, then bisect, so that a time's draw does not
        depend on which others are asked for.
        """
        # In a Markov chain only the fitted times on either side matter.
        index = int(np.searchsorted(self.positions, time))
        known = self.positions[max(index - 1, 0) : index + 1].tolist() if is_fitted else []
        if time in known or self.kind == "iid":
            return {(time in known, time): None}
        assert self.clock is not None
        step, first = self.clock.shortest_gap, float(self.positions[0])
        states: dict[float, _Sum] = {at: {(True, at): self._sign(at)} for at in known}
        if self.kind == "rw":
            states[self._start] = {}
        elif not known:
            states[first] = {(False, first): 1.0}

        def add(at: float, variance: Any, *parents: tuple[Any, float]) -> None:
            states[at] = {(False, at): np.sqrt(variance)}
            for share, parent in parents:
                for key, weight in states[parent].items():
                    states[at][key] = states[at].get(key, 0) + share * weight

        edge = last = min(max(time, min(states)), max(states))
        stride = step * np.sign(time - edge)
        while (time - last) * stride > 0:
            kept, variance = self._transition(abs(edge + stride - last))
            add(edge + stride, variance, (kept, last))
            last, stride = edge + stride, 2 * stride
        before, after = max(at for at in states if at <= time), min(at for at in states if at >= time)
        while min(time - before, after - time) > _RESOLUTION * step:
            strides = (after - before) / step // 2
            middle = before + strides * step if strides else (before + after) / 2
            if not before < middle < after:
                break
            early, late, left = _conditional(*map(self._transition, (middle - before, after - middle)))
            add(middle, left, (early, before), (late, after))
            before, after = (middle, after) if time >= middle else (before, middle)
        sign, nearest = self._sign(time), states[before if time - before < after - time else after]
        weights = {key: sign * weight for key, weight in nearest.items()}
        if np.min(np.square(sign)) < 1 - 1e-9:
            weights[False, time + _ELSEWHERE] = np.sqrt(1 - sign**2)
        return {key: np.asarray(weight, np.float32) for key, weight in weights.items()}


def _conditional(inward: tuple[Any, Any], outward: tuple[Any, Any]) -> tuple[Any, Any, Any]:
    """The Markov bridge: x = a before + Normal(0, u) and after = b x + Normal(0, v), from (a, u) and (b, v).

    Given both ends, x has the mean (a v before + b u after) / t and the variance u v / t, where
    t = v + b² u. Returns the two weights and that variance.
    """
    (a, u), (b, v) = inward, outward
    total = v + b**2 * u
    return a * v / total, b * u / total, u * v / total
