"""The response side of a training table: its checks, and the standard units that the model works in."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sivi_numpyro.families.table import get_family
from sivi_numpyro.regression import columns, inputs
from sivi_numpyro.validation import FitWarning

if TYPE_CHECKING:
    from sivi_numpyro.regression.spec import SpatialGLMM


def usable_rows(spec: "SpatialGLMM", frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows and columns to fit, and a mask of those rows. Warns of rows dropped for missing values."""
    table = inputs.select(frame, inputs.named_columns(spec, list(frame.columns)))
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
    if spec.weights:
        weights = columns.numbers(table[spec.weights])
        if (weights < 0).any():
            raise ValueError(
                f"weights: {spec.weights!r} is negative in {columns.first_row(table.index, weights < 0)}"
            )
        usable = usable & (weights > 0)
        if not usable.any():
            raise ValueError(f"weights: {spec.weights!r} is zero in every complete row")
    return table[usable], usable


def checked_response(spec: "SpatialGLMM", table: pd.DataFrame, trials: np.ndarray) -> np.ndarray:
    """The response, shape (n,), refused if the family cannot produce it or nothing can be learnt from it."""
    family = get_family(spec.family)
    name, y = inputs.response(spec, table)
    if (bad := ~family.values.allows(y)).any():
        raise ValueError(
            f"the response {name} must be {family.values.wording} in the {family.name} family, but is "
            f"{y[bad][0]:g} in {columns.first_row(table.index, bad)}"
        )
    if family.has_trials and (bad := y > trials).any():
        limit = f"its trials {spec.trials!r}" if spec.trials else "1, and no trials column is named"
        raise ValueError(f"the response {name} exceeds {limit} in {columns.first_row(table.index, bad)}")
    if not y.any():
        raise ValueError(f"the response {name} is zero in every row, so there is nothing to fit")
    if np.all(y == trials) if family.has_trials else np.ptp(y) == 0:
        value = "a success in every trial" if family.has_trials else f"{y[0]:g} in every row"
        raise ValueError(f"the response {name} is {value}, so there is nothing to fit")
    return y
