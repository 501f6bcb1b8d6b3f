"""The `by=` of a term: a number that multiplies it, or a factor with a copy of it for each level."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.base import Training

# Each level gets a whole copy of the term.
MAX_LEVELS = 50


@dataclass(frozen=True)
class Multiplier:
    """A term is multiplied by `values - centre`, whose root mean square in training is `size`.

    A factor multiplies by 1.
    """

    values: Expression
    size: float = 1.0
    centre: float = 0.0

    @classmethod
    def learn(cls, call: Call, training: Training) -> "Multiplier":
        """The `by` of a call. Beside the same term without `by`, a number is measured from its mean.

        That term is then the effect at the mean, so the fit does not depend on the number's origin. An
        indicator of 0 and 1 keeps its own.
        """
        plain = (one for one in training.calls if one.function == call.function and "by" not in one.options)
        centred = any(set(call.arguments) <= set(one.arguments) for one in plain)
        values = Expression.learn(call.options["by"], training.reference, factor=None)
        if values.levels is not None:
            if len(values.levels) > MAX_LEVELS:
                raise ValueError(f"{values.name} has {len(values.levels)} levels; the limit is {MAX_LEVELS}")
            return cls(values)
        numbers = values.finite_numbers(training.table)
        if np.ptp(numbers) == 0:
            raise ValueError(f"{values.name} is constant, so it multiplies nothing; leave out by")
        centre = float(numbers.mean()) if centred and not np.isin(numbers, (0, 1)).all() else 0.0
        return cls(values, float(np.sqrt(np.mean((numbers - centre) ** 2))), centre)

    @property
    def levels(self) -> list[str]:
        """Those of a factor; none for a number."""
        return self.values.levels or []

    def numbers(self, table: pd.DataFrame) -> np.ndarray:
        """What multiplies the term in each row, shape (n,)."""
        return np.ones(len(table)) if self.levels else self.values.numbers(table) - self.centre

    def codes(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's level, shape (n,); 0 for a number."""
        return self.values.codes(table) if self.levels else np.zeros(len(table), int)

    def notes(self, term: str, training: Training) -> list[str]:
        """What a reader should know of the origin, where it is far enough from the mean to matter."""
        numbers, name = self.numbers(training.table), self.values.name
        if abs(self.centre) > 0.25 * self.size:
            return [
                f"{term} multiplies {name} centred at {self.centre:.6g}, so the other terms give the effect "
                f"at that value."
            ]
        if not self.levels and abs(numbers.mean()) > 2 * numbers.std():
            return [
                f"{term} multiplies {name} as it is, far from zero, so the fit depends on its origin. "
                f"Write center({self.values.text}) unless the term should vanish at zero."
            ]
        return []


def read_by(by: Multiplier | None, table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each row's `level`, and the number `by` that multiplies the term there; both have shape (n,)."""
    if by is None:
        return {"level": np.zeros(len(table), int), "by": np.ones(len(table))}
    return {"level": by.codes(table), "by": by.numbers(table)}
