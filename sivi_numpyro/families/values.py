"""The sets of values that a response can take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpyro.distributions import constraints


@dataclass(frozen=True)
class Values:
    """A set of allowed values: in words, as a NumPy test of finite values, and as a NumPyro constraint."""

    wording: str
    allows: Callable[[np.ndarray], np.ndarray]
    constraint: constraints.Constraint
    atoms: tuple[float, ...] = ()

    def has_mass(self, y: np.ndarray) -> np.ndarray:
        """Where (n,) a value has a probability, and not a density: at counts, and at the `atoms`."""
        return np.isin(y, self.atoms) | self.constraint.is_discrete


REAL = Values("finite", np.isfinite, constraints.real)
POSITIVE = Values("positive", lambda y: y > 0, constraints.positive)
NONNEGATIVE = Values("zero or positive", lambda y: y >= 0, constraints.nonnegative, (0,))
BINARY = Values("0 or 1", lambda y: (y == 0) | (y == 1), constraints.boolean)
COUNTS = Values(
    "a whole number, zero or more", lambda y: (y >= 0) & (y == np.floor(y)), constraints.nonnegative_integer
)
PROPORTIONS = Values("strictly between 0 and 1", lambda y: (y > 0) & (y < 1), constraints.unit_interval)
POSITIVE_COUNTS = Values(
    "a whole number, one or more", lambda y: (y >= 1) & (y == np.floor(y)), constraints.positive_integer
)
CLOSED_PROPORTIONS = Values("from 0 to 1", lambda y: (y >= 0) & (y <= 1), constraints.unit_interval, (0, 1))
