"""Terms of a formula as a matrix, with everything learnt from the training table held as plain JSON."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor

from sivi_numpyro.regression import columns
from sivi_numpyro.regression.formula_check import ELEMENTWISE, formula_columns

MAX_COLUMNS = 2000

_FUNCTIONS = {name: getattr(np, name) for name in ELEMENTWISE}
_CONTEXT = {**_FUNCTIONS, "np": SimpleNamespace(pi=np.pi, **_FUNCTIONS)}


def split_formula(formula: str) -> tuple[str, str]:
    """The response and the covariates of a checked formula, each as a one-sided formula."""
    formula_columns(formula)
    # A tilde inside backticks or brackets belongs to a name or an expression.
    masked = re.sub(r"`[^`]*`", lambda name: "_" * len(name[0]), formula)
    depth = np.cumsum([(letter in "([{") - (letter in ")]}") for letter in masked])
    tildes = [at for at, letter in enumerate(masked) if letter == "~" and depth[at] == 0]
    sides = [formula[: tildes[0]].strip(), formula[tildes[0] + 1 :].strip()] if len(tildes) == 1 else [""]
    if not all(sides):
        raise ValueError(f"formula: write {formula!r} as 'response ~ covariates', or as 'response ~ 1'")
    return f"0 + {sides[0]}", sides[1]


@dataclass(frozen=True)
class Design:
    """A one-sided formula, frozen on a training table.

    Attributes:
        terms: The formula.
        factors: The levels of each column that holds categories.
        categories: The levels of each categorical expression, such as `C(year)`.
        state: Centres, scales and knots of the stateful transforms, in the form of `_to_plain`.
        names: The names of the matrix's columns.
    """

    terms: str
    factors: dict[str, list[str]]
    categories: dict[str, list[Any]]
    state: Any
    names: list[str]

    @classmethod
    def learn(cls, terms: str, frame: pd.DataFrame, *, allow_factors: bool = True) -> "Design":
        """Fix the levels and transforms on `frame`, which has no missing values in the columns used."""
        factors = {
            name: columns.levels_of(frame[name])
            for name in formula_columns(terms)
            if allow_factors and _is_factor(terms, frame[name])
        }
        data = _inputs(terms, factors, frame)
        _refuse_huge_factors(terms, data)
        spec = _evaluate(terms, data)[0].model_spec
        categories = {
            expression: [_plain_level(level) for level in state["categories"]]
            for expression, (kind, state) in spec.encoder_state.items()
            if kind is Factor.Kind.CATEGORICAL
        }
        state = _to_plain(spec.transform_state)
        names = cls(terms, factors, categories, state, [])._table(frame.iloc[:1]).columns
        if len(names) > MAX_COLUMNS:
            raise ValueError(f"formula: it gives {len(names)} coefficients; the limit is {MAX_COLUMNS}")
        return cls(terms, factors, categories, state, list(names))

    @property
    def columns(self) -> list[str]:
        """The columns of a table that the terms read."""
        return formula_columns(self.terms)

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """The model matrix, shape (n, len(names)), of rows that have no missing values."""
        table = self._table(frame)
        if list(table.columns) != self.names:
            raise ValueError(f"formula: it gives the terms {list(table.columns)}; the fit has {self.names}")
        return table.to_numpy(np.float64).reshape(len(frame), len(self.names))

    def _table(self, frame: pd.DataFrame) -> Any:
        table, values = _evaluate(
            self.terms,
            _inputs(self.terms, self.factors, frame),
            transform_state=_from_plain(self.state),
            encoder_state={
                expression: (Factor.Kind.CATEGORICAL, {"categories": levels})
                for expression, levels in self.categories.items()
            },
        )
        for expression, levels in self.categories.items():
            _refuse_unseen(expression, np.asarray(values[expression].values.__wrapped__), levels, frame.index)
        return table


def _is_factor(terms: str, column: pd.Series) -> bool:
    declared = re.search(rf"\bC\(\s*`?{re.escape(str(column.name))}`?\s*[,)]", terms)
    if declared and pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer", "datetime64"):
        return True
    return columns.is_factor(column)


def _inputs(terms: str, factors: dict[str, list[str]], frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that `terms` reads, with the types they had in training whatever they have in `frame`."""
    data: dict[str, Any] = {}
    for name in formula_columns(terms):
        if name in factors:
            labels = columns.labels(frame[name])
            _refuse_unseen(name, labels, factors[name], frame.index)
            data[name] = pd.Categorical(labels, categories=factors[name])
        else:
            data[name] = columns.numbers(frame[name])
    return pd.DataFrame(data, index=pd.RangeIndex(len(frame)))


def _evaluate(terms: str, data: pd.DataFrame, **state: Any) -> tuple[Any, dict[str, Any]]:
    """The model matrix, and the value of each expression in it."""
    materializer = PandasMaterializer(data, context=_CONTEXT)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # Callers report unseen levels and non-finite values themselves, by row.
            warnings.simplefilter("ignore", DataMismatchWarning)
            warnings.filterwarnings("ignore", "Constructing a Categorical")
            spec = ModelSpec(formula=Formula(terms), na_action="ignore", output="pandas", **state)
            return materializer.get_model_matrix(spec), materializer.factor_cache
    except (FormulaicError, ValueError, TypeError) as error:
        reason = " ".join(str(error).split())
        if "extend beyond" in reason:
            reason += ' Give the spline extrapolation="clip" or "extend" to predict past its training range.'
        raise ValueError(f"formula: {reason}") from None


def _refuse_huge_factors(terms: str, data: pd.DataFrame) -> None:
    for name, column in data.items():
        if _is_factor(terms, column.astype(str) if f"C({name})" in terms else column):
            count = column.nunique()
            if count > MAX_COLUMNS or count == len(column) > 20:
                raise ValueError(
                    f"formula: the factor {name!r} has {count} levels in {len(column)} rows, too many "
                    "for fixed effects; leave it out, or name it in groups"
                )


def _refuse_unseen(name: str, values: np.ndarray, levels: Iterable[Any], index: pd.Index) -> None:
    known = list(levels)
    unseen = ~pd.Series(values).isin(known).to_numpy()
    if unseen.any():
        listed = ", ".join(map(str, known[:12])) + (", ..." if len(known) > 12 else "")
        raise ValueError(
            f"{name} has the level {columns.label(values[unseen][0])!r} in "
            f"{columns.first_row(index, unseen)}, which the fit never saw; its levels are {listed}"
        )


def _plain_level(level: Any) -> Any:
    level = level.item() if isinstance(level, np.generic) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _to_plain(state: Any) -> Any:
    """Transform state as JSON values. Mappings become lists of pairs, because `poly` has integer keys."""
    if isinstance(state, dict):
        return {"pairs": [[key, _to_plain(value)] for key, value in state.items()]}
    if isinstance(state, np.ndarray):
        return {"array": state.tolist()}
    if isinstance(state, list | tuple):
        return [_to_plain(value) for value in state]
    return state.item() if isinstance(state, np.generic) else state


def _from_plain(state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    if "array" in state:
        return np.array(state["array"], dtype=np.float64)
    return {key: _from_plain(value) for key, value in state["pairs"]}
