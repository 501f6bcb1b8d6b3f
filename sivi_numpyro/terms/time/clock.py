"""The times of a survey, counted in its own typical step so that no unit, origin or rounding matters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.terms.base import Training
from sivi_numpyro.terms.effect import Doubt

# Daily data for 27 years.
MAX_TIMES = 10_000

# Gaps within this share of a whole number of steps are regular: months last from 28 to 31 days.
_MOST_IRREGULAR = 0.15
# A new time within this share of the shortest gap from a fitted one is that time.
_ROUNDING = 0.01


@dataclass(frozen=True, eq=False)
class Clock:
    """The map from a column of times to positions, on which one unit is the typical gap.

    Attributes:
        times, positions: Shape (T,), the distinct fitted times in the user's units, and their positions.
        step: The user's units for one position.
        slack: Above zero if the times lie on a regular grid. Positions are then whole numbers, and a
            new time this close to one is rounded to it.
    """

    time: Expression
    times: np.ndarray
    positions: np.ndarray
    step: float
    slack: float = 0.0

    @classmethod
    def learn(cls, text: str, training: Training, most: int = MAX_TIMES) -> "Clock":
        """From the expression `text` on the training rows, which may have at most `most` times."""
        try:
            time = Expression.learn(text, training.reference)
        except ValueError as error:
            raise ValueError(f"time must be a number or a date; {error}") from None
        times = np.unique(time.finite_numbers(training.table))
        times = times[np.diff(times, prepend=-np.inf) > 1e-6 * np.ptp(times) / len(times)]
        if not 2 <= len(times) <= most:
            found = f"{time.name} has {len(times):,} different values"
            advice = "; round it to years or seasons" if len(times) > 1 else ""
            raise ValueError(f"{found}, and this term in time needs 2 to {most:,}{advice}")
        gaps = np.diff(times)
        median = float(np.quantile(gaps, 0.5, method="lower"))
        steps = np.round(gaps / gaps[abs(gaps / median - 1) < _MOST_IRREGULAR].mean())
        step = float(gaps.sum() / steps.sum())
        irregularity = float(abs(gaps / step - steps).max())
        if steps.min() >= 1 and irregularity < _MOST_IRREGULAR:
            return cls(time, times, np.append(0, steps.cumsum()), step, max(2 * irregularity, _ROUNDING))
        return cls(time, times, (times - times[0]) / median, median)

    @property
    def labels(self) -> list[str]:
        return list(map(columns.label, self.times))

    @property
    def shortest_gap(self) -> float:
        return float(np.diff(self.positions).min())

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        """The position of each row, shape (n,)."""
        times = self.time.numbers(table)
        inside = np.clip(times, self.times[0], self.times[-1])
        exact = np.interp(inside, self.times, self.positions) + (times - inside) / self.step
        nearest = np.round(exact) if self.slack else self.positions[self._nearest(exact)]
        # Other positions go on a fine grid, so that two spellings of one time get the same random numbers.
        grain = 2.0 ** (np.floor(np.log2(self.shortest_gap)) - 10)
        is_near = abs(exact - nearest) <= (self.slack or _ROUNDING * self.shortest_gap)
        return np.where(is_near, nearest, np.round(exact / grain) * grain) + 0.0

    def index(self, table: pd.DataFrame) -> np.ndarray:
        """Which of `times` each training row has, shape (n,)."""
        return self._nearest(self(table))

    def doubt(self, positions: np.ndarray) -> Doubt:
        first, last = self.positions[[0, -1]]
        reason = f"{self.time.name} lies far outside the times of the survey; check its units"
        return Doubt(abs(positions - np.clip(positions, first, last)) > 10 * (last - first), reason)

    def _nearest(self, positions: np.ndarray) -> np.ndarray:
        return np.searchsorted((self.positions[1:] + self.positions[:-1]) / 2, positions)
