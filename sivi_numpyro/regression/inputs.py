"""From a table to the arrays of a model, in the same way for fitting and for prediction."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from formulaic import Formula

from sivi_numpyro.regression import columns
from sivi_numpyro.regression.coordinates import Coordinates
from sivi_numpyro.regression.design import Design, split_formula
from sivi_numpyro.regression.formula_check import formula_columns

if TYPE_CHECKING:
    from sivi_numpyro.regression.spec import SpatialGLMM


@dataclass(frozen=True, eq=False)
class Rows:
    """The predictors of n complete rows: X (n, p), points (n, d), offset (n,), trials (n,)."""

    X: np.ndarray
    points: np.ndarray
    offset: np.ndarray
    trials: np.ndarray


def offset_terms(offset: str, available: list[str]) -> str:
    """The offset, a column or an expression of columns, as a one-sided formula."""
    if offset in available or not any(symbol in offset for symbol in (*"`()+*/", " - ")):
        return f"0 + `{offset}`"
    return f"0 + I({offset})"


def named_columns(spec: "SpatialGLMM", available: list[str]) -> dict[str, list[str]]:
    """The columns that each part of `spec` names."""
    response, covariates = split_formula(spec.formula)
    return {
        "response": formula_columns(response),
        "formula": formula_columns(covariates),
        "coords": list(spec.coords),
        "offset": formula_columns(offset_terms(spec.offset, available)) if spec.offset else [],
        "trials": [spec.trials] if spec.trials else [],
        "weights": [spec.weights] if spec.weights else [],
        "groups": list(spec.groups),
    }


def select(frame: pd.DataFrame, roles: dict[str, list[str]]) -> pd.DataFrame:
    """The columns of `frame` that `roles` names, each once."""
    for role, names in roles.items():
        columns.require(frame, names, role)
    return frame[list(dict.fromkeys(name for names in roles.values() for name in names))]


@dataclass(frozen=True)
class Encoding:
    """What the training table fixes about reading any table."""

    covariates: Design
    offset: Design | None
    coordinates: Coordinates
    trials: str | None

    @classmethod
    def learn(cls, spec: "SpatialGLMM", frame: pd.DataFrame) -> "Encoding":
        """Fix levels, knots and the kind of coordinates on complete rows."""
        offset = None
        if spec.offset:
            offset = _single_column(offset_terms(spec.offset, list(frame.columns)), frame, "offset")
        return cls(
            Design.learn(split_formula(spec.formula)[1], frame),
            offset,
            Coordinates.learn(spec.coords, spec.coord_kind, frame),
            spec.trials,
        )

    def roles(self, *, field: bool = True, trials: bool = False) -> dict[str, list[str]]:
        """The columns that `rows` reads with the same options."""
        return {
            "formula": self.covariates.columns,
            "coords": [self.coordinates.x, self.coordinates.y] if field else [],
            "offset": self.offset.columns if self.offset else [],
            "trials": [self.trials] if trials and self.trials else [],
        }

    def rows(self, frame: pd.DataFrame, *, field: bool = True, trials: bool = False) -> Rows:
        """Encode complete rows. Transforms may leave non-finite values, as the log of zero does."""
        counts = np.ones(len(frame))
        if trials and self.trials:
            counts = columns.numbers(frame[self.trials])
            if (bad := (counts < 0) | (counts != np.round(counts))).any():
                raise ValueError(
                    f"trials: {self.trials!r} must hold counts, but is {counts[bad][0]:g} in "
                    f"{columns.first_row(frame.index, bad)}"
                )
        return Rows(
            self.covariates(frame),
            self.coordinates(frame) if field else np.empty((len(frame), 0)),
            self.offset(frame)[:, 0] if self.offset else np.zeros(len(frame)),
            counts,
        )

    def training_rows(self, frame: pd.DataFrame) -> Rows:
        """Encode complete rows for fitting, where a non-finite value is an error."""
        rows = self.rows(frame, trials=True)
        if reason := self.undefined(rows, frame.index)[1]:
            raise ValueError(reason)
        return rows

    def undefined(self, rows: Rows, index: pd.Index) -> tuple[np.ndarray, str]:
        """Which rows a transform made non-finite, shape (n,), and a phrase that names the first."""
        bad = ~np.isfinite(np.column_stack([rows.X, rows.offset]))
        if not bad.any():
            return bad.any(axis=1), ""
        term = int(bad.any(axis=0).argmax())
        name = [*self.covariates.names, "the offset"][term]
        return bad.any(axis=1), f"{name} is not a finite number in {columns.first_row(index, bad[:, term])}"


def response(spec: "SpatialGLMM", frame: pd.DataFrame) -> tuple[str, np.ndarray]:
    """The name and values, shape (n,), of the left side of the formula on complete rows."""
    design = _single_column(split_formula(spec.formula)[0], frame, "response")
    if design.names[0] in map(str, Formula(split_formula(spec.formula)[1])):
        raise ValueError(f"formula: the response {design.names[0]} is also among the covariates")
    y = design(frame)[:, 0]
    if (bad := ~np.isfinite(y)).any():
        raise ValueError(f"{design.names[0]} is not a finite number in {columns.first_row(frame.index, bad)}")
    return design.names[0], y


def _single_column(terms: str, frame: pd.DataFrame, role: str) -> Design:
    design = Design.learn(terms, frame, allow_factors=False)
    if len(design.names) != 1:
        raise ValueError(f"the {role} must be one number a row, not {design.names}; put arithmetic in I(...)")
    return design
