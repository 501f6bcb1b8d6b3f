"""The response side of a training table: its checks, and the standard units that the model works in."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from sivi_numpyro.families.table import Family, get_family
from sivi_numpyro.regression import columns, dispersion, inputs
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


@dataclass(frozen=True)
class Units:
    """The model sees `y / response`; the user's linear predictor is `offset + level + link * its own`."""

    response: float
    level: float
    link: float

    @classmethod
    def of(
        cls, family: Family, y: np.ndarray, rows: inputs.Rows, weights: np.ndarray, has_constant: bool
    ) -> "Units":
        """Choose units. The overall level can be taken out only if the formula can put it back."""
        if family.link == "identity":
            level = np.average(y - rows.offset, weights=weights) * has_constant
            sd = float(np.sqrt(np.average((y - rows.offset - level) ** 2, weights=weights)))
            if sd == 0:
                raise ValueError("the response less the offset is constant, so there is nothing to fit")
            return cls(sd, level, sd)
        if family.link == "log":
            level = np.log(weights @ y) - logsumexp(rows.offset, b=weights)
            has_units = bool(family.values.allows(np.array(0.5)))
            return cls(np.average(y, weights=weights) if has_units else 1.0, level * has_constant, 1.0)
        share = (weights @ y) / (weights @ rows.trials)
        return cls(
            1.0,
            (dispersion.link(family, share) - np.average(rows.offset, weights=weights)) * has_constant,
            1.0,
        )

    def standardise(self, family: Family, y: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The response and offset that the model sees."""
        if family.link == "identity":
            # Subtracting here, in float64, keeps the digits of a response far from zero.
            return (y - offset - self.level) / self.response, np.zeros_like(offset)
        return y / self.response, offset + self.level - np.log(self.response)

    def restore(self, sites: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Draws of the family's parameters, from standard units to the user's."""
        restored = dict(sites)
        if "log_tau2" in sites:
            restored["log_tau2"] = sites["log_tau2"] + 2 * np.log(self.response)
        if "log_phi" in sites:
            restored["log_phi"] = sites["log_phi"] + (2 - sites["power"]) * np.log(self.response)
        return restored
