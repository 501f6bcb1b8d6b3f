"""What any table says of its rows beside their covariates: trials, source or site, and weight."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from sivi_numpyro.formula import columns
from sivi_numpyro.regression.options import Spec

# Rows are repeated by their weights up to this many copies in all.
MOST_COPIES = 10**6


def select(spec: Spec, frame: pd.DataFrame, roles: Iterable[tuple[str, Iterable[str]]]) -> pd.DataFrame:
    """`columns.select`, with one trial where a row gives none and its source's family needs none."""
    table = columns.select(frame, roles := list(roles))
    uses = [role for role, names in roles for name in names if name == spec.trials]
    if spec.source not in table or uses != ["trials"]:
        return table
    has_trials = _has_trials(spec, columns.find_levels(table[spec.source], spec.likelihood.sources))
    return table.assign(**{str(spec.trials): np.where(has_trials, table[spec.trials].astype(object), 1)})


def trials(spec: Spec, table: pd.DataFrame) -> np.ndarray:
    """The binomial trials of complete rows, shape (n,); 1 where the row's family has none."""
    counts = columns.numbers(table[spec.trials]) if spec.trials else np.ones(len(table))
    if spec.source:
        counts = np.where(_has_trials(spec, key(spec, table)), counts, 1)
    if (bad := (counts < 0) | (counts != np.round(counts))).any():
        raise ValueError(
            f"trials: {spec.trials!r} must hold counts, but is {counts[bad][0]:g} in "
            + columns.first_row(table.index, bad)
        )
    return counts


def key(spec: Spec, table: pd.DataFrame) -> np.ndarray:
    """The number of each complete row's source, or a hash of its site's label as written; shape (n,)."""
    column = table[spec.key_column]
    if not spec.source:
        return pd.util.hash_array(columns.labels(column)).view(np.int64) & (2**62 - 1)
    codes = columns.find_levels(column, spec.likelihood.sources)
    if (unknown := codes < 0).any():
        raise ValueError(
            f"source: {spec.source} is {columns.label(column[unknown].iloc[0])!r} in "
            f"{columns.first_row(table.index, unknown)}, which has no family; the sources are "
            + columns.listed(map(repr, spec.likelihood.sources))
        )
    return codes


def weights(spec: Spec, frame: pd.DataFrame) -> np.ndarray:
    """The weight of each row, shape (n,): NaN where it is missing, and 1 if `frame` has no such column."""
    if spec.weights is None or spec.weights not in frame:
        return np.ones(len(frame))
    values = columns.numbers(columns.select(frame, [("weights", [spec.weights])])[spec.weights])
    if (values < 0).any():
        raise ValueError(
            f"weights: {spec.weights!r} is negative in {columns.first_row(frame.index, values < 0)}"
        )
    return values


def are_tallies(weights: np.ndarray) -> bool:
    """Whether `weights` (n,) can say how often each row occurred, and some row did more than once."""
    return bool((weights == np.round(weights)).all() and (weights > 1).any())


def copies(tallies: np.ndarray) -> np.ndarray:
    """The position of each row, as often as its tally (n,) says."""
    return np.repeat(np.arange(len(tallies)), tallies.astype(int))


def fingerprints(table: pd.DataFrame) -> np.ndarray:
    """A hash of each row's values, shape (n,), that ignores the columns' types and a number's last digits."""
    plain = {}
    for k, (_, column) in enumerate(table.items()):
        is_number = column.dtype.kind in "iufb"
        plain[k] = column.to_numpy(np.float32, na_value=np.nan) + 0 if is_number else columns.labels(column)
    frame = pd.DataFrame(plain, range(len(table))).assign(one=1)
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def _has_trials(spec: Spec, source: np.ndarray) -> np.ndarray:
    found = np.zeros(len(source), bool)
    for _, family, own in spec.likelihood.by_source(source):
        found[own] = family.has_trials
    return found
