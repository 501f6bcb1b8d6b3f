"""Cubic splines of one covariate: their knots, their values, and a basis that orders them by wiggliness."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.interpolate import CubicSpline

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.base import Training

# With fewer, a factor has no more coefficients than a line and one wiggle.
FEWEST_VALUES = 4


@dataclass(frozen=True, eq=False)
class Spline:
    """Cubic splines of a covariate, each 1 at its own knot and 0 at the others.

    Attributes:
        knots: Shape (k,). A cyclic spline has one more, a period after the first.
        limits: Shape (2,), the values beyond which the splines are constant. With None they go on in a
            straight line past the last knot, or repeat.
    """

    covariate: Expression
    knots: np.ndarray
    cyclic: bool
    limits: np.ndarray | None = None

    @classmethod
    def at_quantiles(cls, covariate: Expression, x: np.ndarray, most: int, distinct: np.ndarray) -> "Spline":
        """With up to `most` knots among the fitted values `x` (n,); see `knots_among`."""
        count = int(np.clip(len(np.unique(x)), FEWEST_VALUES, most))
        return cls(covariate, knots_among(x, count, distinct), False)

    @property
    def size(self) -> int:
        return len(self.knots) - self.cyclic

    @cached_property
    def _functions(self) -> CubicSpline:
        values = np.eye(self.size)
        if self.cyclic:
            return CubicSpline(self.knots, np.vstack([values, values[0]]), bc_type="periodic")
        return CubicSpline(self.knots, values, bc_type="natural")

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Their values, shape (n, k)."""
        if self.cyclic:
            return self._functions(x)
        if self.limits is not None:
            return self._functions(np.clip(x, *self.limits))
        inside = np.clip(x, self.knots[0], self.knots[-1])
        return self._functions(inside) + (x - inside)[:, None] * self._functions(inside, 1)

    def basis(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Curves that are orthonormal over the points `x` (n,) with `weights`, by their values at the knots.

        Returns:
            The level and, unless it is cyclic, the line (k, 1 or 2); the wiggles (k, m); and their falling
            sizes (m,) at equal integrated squared curvature, whose squares add up to 1.
        """
        values, knots, weights = self(x), self.knots[: self.size], weights / weights.sum()
        gram, plain = values.T * weights @ values, np.ones((self.size, 1))
        if not self.cyclic:
            line = knots - weights @ values @ knots
            spread = np.sqrt(weights @ (values @ line) ** 2)
            plain = np.column_stack([plain, line / max(spread, 1e-3 * np.ptp(knots))])
        wiggles = self._of_unit_curvature()
        wiggles -= plain @ (plain.T @ gram @ wiggles)
        variances, vectors = linalg.eigh(wiggles.T @ gram @ wiggles)
        # A wiggle that no point sees is kept: it is the uncertainty within a gap.
        variances = np.maximum(variances[::-1], 1e-12 * variances[-1])
        if variances[0] < 1e-20 * np.square(wiggles).max():
            return plain, wiggles[:, :0], variances[:0]
        wiggles = wiggles @ vectors[:, ::-1] / np.sqrt(variances)
        wiggles *= np.where(np.arange(self.size) ** 0.5 @ wiggles < 0, -1, 1)
        return plain, wiggles, np.sqrt(variances / variances.sum())

    def grid(self, count: int) -> tuple[np.ndarray, pd.Index]:
        """Even values from the first knot to the last, as numbers and as the user would write them."""
        x = np.linspace(self.knots[0], self.knots[-1], count)
        return x, self.covariate.as_index(x)

    def is_far(self, x: np.ndarray) -> np.ndarray:
        """Which of `x` (n,) lie beyond the knots by more than half their span."""
        beyond = np.abs(x - np.clip(x, self.knots[0], self.knots[-1]))
        return (beyond > np.ptp(self.knots) / 2) & (not self.cyclic)

    def _of_unit_curvature(self) -> np.ndarray:
        """Columns (k, m) of values at the knots whose integrated squared curvature is the identity."""
        curvature, widths = self._functions(self.knots, 2), np.diff(self.knots)[:, None]
        # The curvature is linear between knots, so its mean and its change there give the integral.
        mean, change = (curvature[1:] + curvature[:-1]) / 2, np.diff(curvature, axis=0)
        _, sizes, directions = linalg.svd(np.vstack([mean * np.sqrt(widths), change * np.sqrt(widths / 12)]))
        count = len(sizes) - (1 if self.cyclic else 2)
        return directions[:count].T / sizes[:count]


def learn_covariate(text: str, training: Training) -> tuple[Expression, np.ndarray]:
    """A smooth's covariate, and its distinct values in the fitted and held-out rows together."""
    covariate = Expression.learn(text, training.reference)
    distinct = np.unique(covariate.finite_numbers(training.reference))
    if len(distinct) < FEWEST_VALUES:
        values = columns.listed(map(columns.label, distinct))
        raise ValueError(
            f"{covariate.name} has only {len(distinct)} different values ({values}), and a smooth needs "
            f"{FEWEST_VALUES} or more; write {covariate.text} or C({covariate.text})"
        )
    return covariate, distinct


def knots_among(x: np.ndarray, count: int, otherwise: np.ndarray) -> np.ndarray:
    """`count` quantiles of the distinct values of `x`, or of `otherwise` if those are too few."""
    distinct = np.unique(x)
    return np.quantile(distinct if len(distinct) >= FEWEST_VALUES else otherwise, np.linspace(0, 1, count))


def holds_its_ends(call: Call) -> bool:
    """Whether a smooth is constant beyond its data."""
    if (choice := call.setting("extrapolation", "constant")) not in ("constant", "linear"):
        raise ValueError(f"extrapolation must be 'constant' or 'linear', not {choice!r}")
    return choice == "constant"
