"""The rows of a table that can be fitted, and their response, checked against the family."""

import ast
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.families.likelihood import Component
from sivi_numpyro.families.sources import Sources
from sivi_numpyro.families.values import BINARY
from sivi_numpyro.formula import columns, syntax
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.regression.options import Options
from sivi_numpyro.validation import FitWarning, blaming

_NO = ("no", "n", "false", "f", "absent", "absence", "failure", "negative", "0")
_YES = ("yes", "y", "true", "t", "present", "presence", "success", "positive", "1")


@dataclass(frozen=True, eq=False)
class Observations:
    """The n complete rows of the columns that a regression names. The arrays have shape (n,).

    Attributes:
        positions: Where the rows are in the user's table.
        name: That of the response.
        key: Numbers each row's site or source, if the family reads one.
    """

    table: pd.DataFrame
    positions: np.ndarray
    name: str
    y: np.ndarray
    trials: np.ndarray
    weights: np.ndarray
    key: np.ndarray | None = None

    @classmethod
    def of(cls, spec: Options, frame: pd.DataFrame) -> "Observations":
        """Drop incomplete rows, with a warning, and refuse a response that the family cannot have."""
        table = columns.select(frame, spec.roles(list(frame.columns)))
        positions = np.arange(len(table))
        if (
            spec.likelihood.couples_rows
            and (made := table[syntax.columns_in(spec.response)].notna().all(axis=1)).any()
        ):
            # A visit that was never made is no fault in the table.
            positions = positions[made]
        positions = positions[_usable(table.iloc[positions], spec.weights)]
        table = table.iloc[positions]
        weights = columns.numbers(table[spec.weights]) if spec.weights else np.ones(len(table))
        trials, key = read_trials(table, spec.trials), read_key(spec, table) if spec.key_column else None
        if spec.likelihood.couples_rows:
            _require_visits(spec, table, key := pd.factorize(key)[0])
        return cls(table, positions, *_response(spec, table, trials, key), trials, weights, key)

    def take(self, rows: np.ndarray) -> "Observations":
        """Some rows, given by a mask or by their positions."""
        arrays = {name: getattr(self, name)[rows] for name in ("positions", "y", "trials", "weights")}
        return replace(
            self, table=self.table.iloc[rows], key=None if self.key is None else self.key[rows], **arrays
        )

    def of_component(self, component: Component) -> "Observations":
        """The rows and the response that one component of the likelihood sees."""
        rows, y = component.observed(self.y)
        if y is not self.y and self.y.all():
            raise ValueError(f"the response {self.name} is never zero, so it needs no family of two parts")
        own = self if y is self.y else replace(self, y=y, name=f"{self.name} > 0")
        if component.family.couples_rows:
            own = replace(own, key=pd.factorize(own.key)[0])
        return own if rows.all() else own.take(rows)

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


def read_key(spec: Options, table: pd.DataFrame) -> np.ndarray:
    """The number of each complete row's source, or a number that stands for its site; shape (n,)."""
    column, family = table[spec.key_column], spec.likelihood.components[0].family
    if not isinstance(family, Sources):
        which, labels = pd.factorize(columns.labels(column))
        return pd.util.hash_array(np.array(list(map(columns.meaning, labels)), object))[which].view(
            np.int64
        ) & (2**62 - 1)
    codes = columns.find_levels(column, family.labels)
    if (unknown := codes < 0).any():
        raise ValueError(
            f"source: {spec.source} is {columns.label(column[unknown].iloc[0])!r} in "
            f"{columns.first_row(table.index, unknown)}, which has no family; the sources are "
            + columns.listed(map(repr, family.labels))
        )
    return codes


def _require_visits(spec: Options, table: pd.DataFrame, site: np.ndarray) -> None:
    """Refuse a table from which a site's state and its detection cannot be told apart."""
    if site.max() + 1 == len(site):
        raise ValueError(
            f"site: every {spec.site} has one visit, so a missed detection cannot be told from an absence; "
            "give a row for each visit, or take the bernoulli family"
        )
    first, main = np.unique(site, return_index=True)[1][site], spec.likelihood.components[0].name
    for name in dict.fromkeys(
        name for _, names in spec.predictor_roles(main, list(table.columns)) for name in names
    ):
        values = table[name].to_numpy()
        is_same = (
            np.isclose(values, values[first], 1e-9, 0)
            if values.dtype.kind == "f"
            else values == values[first]
        )
        if not is_same.all():
            label = columns.label(table[spec.site].iloc[int(is_same.argmin())])
            raise ValueError(
                f"{name} changes between the visits to {spec.site} {label!r}, in "
                f"{columns.first_row(table.index, ~is_same)}, but a site has one state; move it to the "
                "formula for detection, or give each season its own site"
            )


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


def _response(spec: Options, table: pd.DataFrame, trials: np.ndarray, key: Any) -> tuple[str, np.ndarray]:
    family, name = spec.likelihood.components[0].family, Expression(spec.response).name
    if not isinstance(family, Sources):
        return name, _values(spec, spec.likelihood, name, table, trials)
    y = np.zeros(len(table))
    for k in np.unique(key):
        with blaming(f"source {family.labels[k]!r}"):
            y[key == k] = _values(spec, family.families[k], name, table[key == k], trials[key == k])
    return name, y


def _values(spec: Options, family: Any, name: str, table: pd.DataFrame, trials: np.ndarray) -> np.ndarray:
    """The response (n,), as a `Family` or a `Likelihood` allows it."""
    is_column, has_trials = isinstance(syntax.parse(spec.response), ast.Name), family.has_trials
    if is_column and (has_trials or family.values is BINARY) and columns.is_factor(table[name]):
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
    return y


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
