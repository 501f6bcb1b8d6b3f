"""How a fit turned its response into numbers. It is saved with the fit, so later tables are read alike."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.likelihood import Likelihood
from sivi_numpyro.families.values import BINARY
from sivi_numpyro.formula import columns, syntax
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.regression.options import Spec


@dataclass(frozen=True)
class Reading:
    """What the fitted rows of one source decided, and a few of them could not show.

    Attributes:
        response: With the centre and scale of any transform.
        outcomes: The failure and the success, if the response was two categories of the user's own.
        is_proportion: Whether it was the share of the trials, so that 1 is a success in all of them.
    """

    response: Expression
    outcomes: list[str] | None = None
    is_proportion: bool = False

    @classmethod
    def learn(cls, spec: Spec, family: Family | Likelihood, table: pd.DataFrame) -> "Reading":
        """From the complete rows of `table`, which all follow `family`."""
        response = Expression(spec.response)
        if spec.classes:
            return cls(response)
        if _holds_outcomes(response, family, table):
            column = table[response.name]
            if not isinstance(column.dtype, pd.CategoricalDtype) or _are_yes_or_no(column):
                return cls(response)
            categories = column.cat.categories
            if not pd.api.types.is_numeric_dtype(categories):
                return cls(response, list(map(columns.label, categories)) if len(categories) == 2 else None)
        response = Expression.learn(spec.response, table)
        y = _rounded(response.finite_numbers(table))
        is_proportion = family.has_trials and (y != np.round(y)).any() and 0 <= y.min() <= y.max() <= 1
        return cls(response, is_proportion=bool(is_proportion))

    def __call__(
        self, spec: Spec, family: Family | Likelihood, table: pd.DataFrame, trials: np.ndarray
    ) -> np.ndarray:
        """The response (n,) of complete rows with these `trials` (n,), or an error if `family` forbids it."""
        name = self.response.name
        y = self._scores(spec, table) if spec.classes else self._numbers(family, table)
        if family.values.constraint.is_discrete:
            y = _rounded(y)
        if self.is_proportion:
            y = _successes(name, y, trials, spec, table.index)
        if (bad := ~family.values.allows(y)).any():
            is_closed = family.name == "beta" and np.isin(y[bad], (0, 1)).any()
            raise ValueError(
                f"the response {name} must be {family.values.wording} in the {family.name} family, but is "
                f"{y[bad][0]:g} in {columns.first_row(table.index, bad)}"
                + ("; the ordered_beta family takes exact zeros and ones" if is_closed else "")
            )
        if family.has_trials and (bad := y > trials).any():
            limit = f"its trials {spec.trials!r}" if spec.trials else "1, and no trials column is named"
            raise ValueError(f"the response {name} exceeds {limit} in {columns.first_row(table.index, bad)}")
        return y

    def _scores(self, spec: Spec, table: pd.DataFrame) -> np.ndarray:
        """The number that stands for each row's ordered class."""
        family: Any = spec.likelihood.components[0].family
        values = self.response.categories(table)
        if (unknown := (codes := columns.find_levels(values, family.classes)) < 0).any():
            raise ValueError(
                f"the response {self.response.name} is {columns.label(values[unknown].iloc[0])!r} in "
                f"{columns.first_row(table.index, unknown)}, and its classes are {', '.join(family.classes)}"
            )
        return np.array(family.scores, float)[codes]

    def _numbers(self, family: Family | Likelihood, table: pd.DataFrame) -> np.ndarray:
        if self.outcomes:
            return Expression(self.response.text, levels=self.outcomes).codes(table).astype(float)
        if not _holds_outcomes(self.response, family, table):
            return self.response.finite_numbers(table)
        column = table[self.response.name]
        if _are_yes_or_no(column):
            return columns.truth_values(column)
        if pd.api.types.is_numeric_dtype(getattr(column.dtype, "categories", None)):
            return columns.numbers(column)
        levels = columns.levels_of(column)
        raise ValueError(
            f"the response {column.name} holds {columns.listed(map(repr, levels))}; say which is a success, "
            f"as in I({self.response.text} == {levels[-1]!r})"
        )


def _holds_outcomes(response: Expression, family: Family | Likelihood, table: pd.DataFrame) -> bool:
    """Whether the response is a column of categories, in a family of successes and failures."""
    is_column = isinstance(syntax.parse(response.text), ast.Name)
    is_binary = family.has_trials or family.values is BINARY
    return is_column and is_binary and columns.is_factor(table[response.name])


def _are_yes_or_no(column: pd.Series) -> bool:
    return not np.isnan(columns.truth_values(column)).any()


def _rounded(y: np.ndarray) -> np.ndarray:
    """Without the rounding error that arithmetic such as share * trials leaves in whole numbers."""
    return np.where(np.isclose(y, np.round(y), rtol=2e-7, atol=0), np.round(y), y)


def _successes(name: str, shares: np.ndarray, trials: np.ndarray, spec: Spec, index: pd.Index) -> np.ndarray:
    """Counts (n,) from proportions (n,) that may have been rounded to two decimals."""
    if not spec.trials:
        advice = (
            f"give {spec.weights!r} as trials and not as weights" if spec.weights else "name their trials"
        )
        raise ValueError(f"the response {name} holds proportions; {advice}, or take the beta family")
    if (bad := shares > 1).any():
        raise ValueError(
            f"the response {name} held proportions in the fit, but is {shares[bad][0]:g} in "
            f"{columns.first_row(index, bad)}; divide it by {spec.trials!r}"
        )
    counts = np.round(shares * trials)
    if (bad := np.abs(shares * trials - counts) > 0.00501 * trials).any():
        raise ValueError(
            f"the response {name} is {shares[bad][0]:g} in {columns.first_row(index, bad)}, which is no "
            f"whole number of successes in {trials[bad][0]:g} trials"
        )
    return counts
