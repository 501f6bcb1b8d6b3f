"""The rows of a table that can be fitted, and their response, checked against the family."""

import ast
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sivi_numpyro.families.table import TWO_PART_FAMILIES, get_family
from sivi_numpyro.formula import columns, syntax
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.regression.options import Options
from sivi_numpyro.validation import FitWarning

_NO = ("no", "n", "false", "f", "absent", "absence", "failure", "negative", "0")
_YES = ("yes", "y", "true", "t", "present", "presence", "success", "positive", "1")


@dataclass(frozen=True, eq=False)
class Observations:
    """The n complete rows of the columns that a regression names. The arrays have shape (n,).

    Attributes:
        positions: Where the rows are in the user's table.
        name: That of the response.
    """

    table: pd.DataFrame
    positions: np.ndarray
    name: str
    y: np.ndarray
    trials: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, spec: Options, frame: pd.DataFrame) -> "Observations":
        """Drop incomplete rows, with a warning, and refuse a response that the family cannot have."""
        table = columns.select(frame, spec.roles(list(frame.columns)))
        positions = np.flatnonzero(_usable(table, spec.weights))
        table = table.iloc[positions]
        weights = columns.numbers(table[spec.weights]) if spec.weights else np.ones(len(table))
        trials = read_trials(table, spec.trials)
        return cls(table, positions, *_response(spec, table, trials), trials, weights)

    def take(self, rows: np.ndarray) -> "Observations":
        arrays = {name: getattr(self, name)[rows] for name in ("positions", "y", "trials", "weights")}
        return replace(self, table=self.table[rows], **arrays)

    def of_part(self, part: str) -> "Observations":
        """What one part of a two-part family sees; all of it, if `part` is empty."""
        if part == "presence":
            if self.y.all():
                raise ValueError(
                    f"the response {self.name} is never zero, so it needs no family of two parts"
                )
            return replace(self, y=(self.y > 0) * 1.0, name=f"{self.name} > 0")
        return self.take(self.y > 0) if part else self

    def require_variation(self, has_trials: bool) -> None:
        if not self.y.any():
            raise ValueError(f"the response {self.name} is zero in every row, so there is nothing to fit")
        if np.all(self.y == self.trials) if has_trials else np.ptp(self.y) == 0:
            value = "a success in every trial" if has_trials else f"{self.y[0]:g} in every row"
            raise ValueError(f"the response {self.name} is {value}, so there is nothing to fit")


def read_trials(table: pd.DataFrame, name: str | None) -> np.ndarray:
    """The binomial trials of complete rows, shape (n,); ones if no column is named."""
    counts = columns.numbers(table[name]) if name else np.ones(len(table))
    if (bad := (counts < 0) | (counts != np.round(counts))).any():
        raise ValueError(
            f"trials: {name!r} must hold counts, but is {counts[bad][0]:g} in "
            + columns.first_row(table.index, bad)
        )
    return counts


def _usable(table: pd.DataFrame, weight: str | None) -> np.ndarray:
    if len(table) == 0:
        raise ValueError("the table has no rows")
    missing = table.isna()
    usable = ~missing.any(axis=1).to_numpy()
    if not usable.all():
        causes = ", ".join(f"{name}: {count}" for name, count in missing.sum().items() if count)
        if not usable.any():
            raise ValueError(f"every row has a missing value ({causes})")
        message = f"Dropped {(~usable).sum()} of {len(table)} rows with missing values ({causes})."
        warnings.warn(message, FitWarning, stacklevel=4)
    if weight:
        weights = columns.numbers(table[weight])
        if (weights < 0).any():
            raise ValueError(
                f"weights: {weight!r} is negative in {columns.first_row(table.index, weights < 0)}"
            )
        usable = usable & (weights > 0)
        if not usable.any():
            raise ValueError(f"weights: {weight!r} is zero in every complete row")
    return usable


def _response(spec: Options, table: pd.DataFrame, trials: np.ndarray) -> tuple[str, np.ndarray]:
    family = TWO_PART_FAMILIES.get(spec.family) or get_family(spec.family)
    has_trials, name = getattr(family, "has_trials", False), Expression(spec.response).name
    is_column = isinstance(syntax.parse(spec.response), ast.Name)
    if is_column and (has_trials or family.name == "bernoulli") and columns.is_factor(table[name]):
        y = _successes(table[name])
    else:
        y = Expression.learn(spec.response, table).finite_numbers(table)
    if family.values.constraint.is_discrete:
        # Arithmetic such as share * trials leaves rounding error.
        y = np.where(np.isclose(y, np.round(y), rtol=2e-7, atol=0), np.round(y), y)
    if has_trials and (y != np.round(y)).any() and 0 <= y.min() <= y.max() <= 1:
        y = _from_proportions(name, y, trials, spec, table.index)
    if (bad := ~family.values.allows(y)).any():
        raise ValueError(
            f"the response {name} must be {family.values.wording} in the {family.name} family, but is "
            f"{y[bad][0]:g} in {columns.first_row(table.index, bad)}"
        )
    if has_trials and (bad := y > trials).any():
        limit = f"its trials {spec.trials!r}" if spec.trials else "1, and no trials column is named"
        raise ValueError(f"the response {name} exceeds {limit} in {columns.first_row(table.index, bad)}")
    return name, y


def _successes(column: pd.Series) -> np.ndarray:
    """Yes and no as 1 and 0. Of two other categories, the second is the success."""
    words = pd.Series(columns.labels(column)).str.strip().str.lower()
    if words.isin(_NO + _YES).all():
        return words.isin(_YES).to_numpy(float)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if pd.api.types.is_numeric_dtype(column.cat.categories):
            return columns.numbers(column)
        if len(column.cat.categories) == 2:
            return column.cat.codes.to_numpy(float)
    levels = columns.levels_of(column)
    raise ValueError(
        f"the response {column.name} holds {columns.listed(map(repr, levels))}; say which is a success, "
        f"as in I({syntax.quoted(str(column.name))} == {levels[-1]!r})"
    )


def _from_proportions(
    name: str, shares: np.ndarray, trials: np.ndarray, spec: Options, index: pd.Index
) -> np.ndarray:
    """Counts of successes, from proportions that may have been rounded to two decimals."""
    if not spec.trials:
        advice = (
            f"give {spec.weights!r} as trials and not as weights" if spec.weights else "name their trials"
        )
        raise ValueError(f"the response {name} holds proportions; {advice}, or take the beta family")
    counts = np.round(shares * trials)
    if (bad := np.abs(shares * trials - counts) > 0.00501 * trials).any():
        raise ValueError(
            f"the response {name} is {shares[bad][0]:g} in {columns.first_row(index, bad)}, which is no "
            f"whole number of successes in {trials[bad][0]:g} trials"
        )
    return counts
