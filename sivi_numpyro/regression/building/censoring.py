"""Which rows are censored: by a column of flags, by the event of `Surv`, or by a sign such as in "<1.9"."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.families.binomial import MOST_MASSES
from sivi_numpyro.formula import columns, syntax
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.regression.options import Spec


def without_signs(spec: Spec, table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The table with plain numbers as its response, and the sign (n,) that each had: <, <=, >, >= or none."""
    tree = syntax.parse(spec.response)
    if isinstance(tree, ast.Name) and not spec.classes:
        column = table[name := syntax.column_name(tree)]
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            signs, limits = columns.split_signs(column.astype(str))
            if (signs != "").any():
                return table.assign(**{name: columns.numbers(limits)}), signs.to_numpy(object)
    return table, np.full(len(table), "", object)


def require_limits(spec: Spec, table: pd.DataFrame) -> None:
    """Refuse a flagged row with no response. Dropping such rows would leave only the uncensored values."""
    is_blank = table[syntax.columns_in(spec.response)].isna().any(axis=1).to_numpy()
    for name in filter(None, (spec.left_censored, spec.right_censored)):
        if (bad := is_blank & (columns.truth_values(table[name]) == 1)).any():
            raise ValueError(
                f"{columns.first_row(table.index, bad)} is censored, so its response must be the limit"
            )


def sides(spec: Spec, table: pd.DataFrame, signs: np.ndarray) -> np.ndarray:
    """Each row's side, shape (n,): -1 if it is left-censored, 1 if it is right-censored, and otherwise 0."""
    left, right = np.isin(signs, ("<", "<=")), np.isin(signs, (">", ">="))
    if spec.left_censored:
        left |= _flags("left_censored", syntax.quoted(spec.left_censored), table)
    if spec.right_censored:
        right |= _flags("right_censored", syntax.quoted(spec.right_censored), table)
    if spec.event:
        right |= ~_flags("Surv", spec.event, table)
    if (both := left & right).any():
        raise ValueError(
            f"{columns.first_row(table.index, both)} is censored both on the left and on the right"
        )
    return right.astype(int) - left


def limits(
    spec: Spec,
    family: Any,
    y: np.ndarray,
    trials: np.ndarray,
    side: np.ndarray,
    signs: np.ndarray,
    index: pd.Index,
) -> np.ndarray:
    """The response (n,) of one source's rows, as the y of P(Y <= y) or P(Y > y) where they are censored."""
    if family.values.constraint.is_discrete:
        y = y - np.isin(signs, ("<", ">="))
    first, *others = spec.likelihood.components
    own = family if spec.source else first.family
    is_largest = np.zeros(len(y), bool) if others else own.pull(None, y, trials, np.arange(len(y))) > 0
    faults = {
        f"the {family.name} family has no distribution function for one row": own.couples_rows,
        f"its limit is no value of the {family.name} family": ~family.values.allows(y),
        "no value lies above its limit": is_largest & (side > 0),
        f"the betabinomial family allows that for at most {MOST_MASSES} trials": (
            (family.name == "betabinomial") & (trials > MOST_MASSES)
        ),
        f"the {family.name} family fits zeros apart from other values, so a limit cannot span both; take "
        "tweedie or a zero-inflated family": bool(others) & ((side < 0) | (y == 0)),
    }
    for reason, is_faulty in faults.items():
        if (bad := (side != 0) & is_faulty).any():
            raise ValueError(f"{columns.first_row(index, bad)} is censored, but {reason}")
    return y


def describe(side: np.ndarray) -> list[str]:
    """A note on how many of the rows are censored, if any are."""
    counts = [f"{(side == k).sum():,} on the {name}" for k, name in ((-1, "left"), (1, "right")) if k in side]
    if not counts:
        return []
    return [f"Of {len(side):,} rows, these are censored: {' and '.join(counts)}. Predictions are not."]


def _flags(option: str, text: str, table: pd.DataFrame) -> np.ndarray:
    """An expression as true or false, shape (n,). A gap is an error, or exact rows might be dropped."""
    flag = Expression(text)
    is_missing = table[flag.columns].isna().any(axis=1).to_numpy()
    values = pd.Series(None, table.index, object) if is_missing.any() else flag.categories(table)
    truth = columns.truth_values(values)
    if (bad := is_missing if is_missing.any() else np.isnan(truth)).any():
        found = "missing" if is_missing.any() else repr(columns.label(values[bad].iloc[0]))
        advice = f"; for other codes, write Surv(time, {text} == ...)" if option == "Surv" else ""
        raise ValueError(
            f"{option}: {flag.name} must be true or false, but is {found} in "
            f"{columns.first_row(table.index, bad)}{advice}"
        )
    return truth == 1
