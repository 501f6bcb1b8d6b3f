"""The value of one piece of a formula on any rows. Its tree is walked here, and never run as Python."""

import ast
import copy
import operator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from sivi_numpyro.formula import columns, syntax

_OPERATORS: dict[type, Any] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge},
}
_LOGICAL: dict[type, Any] = {ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or, ast.Invert: np.logical_not}


@dataclass(frozen=True)
class Expression:
    """A column or a formula of columns, with all that the training table fixes about it.

    Attributes:
        units: How each column that is used as a number turns into one; see `columns.unit_of`.
        orders: The levels of each ordered column that is compared with text.
        state: The centres, scales and knots of its transforms, by their text.
        levels: Its categories, or None if it is numeric.
    """

    text: str
    units: dict[str, str] = field(default_factory=dict)
    orders: dict[str, list[str]] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    levels: list[str] | None = None

    def __post_init__(self) -> None:
        syntax.columns_in(self.text)

    @classmethod
    def learn(cls, text: str, table: pd.DataFrame, *, factor: bool | None = False) -> "Expression":
        """Fix it on complete rows. With `factor=None`, the column's type or `C(...)` makes it a factor."""
        new, tree = cls(text), syntax.parse(text)
        if factor is None:
            is_column = isinstance(tree, ast.Name)
            factor = columns.is_factor(table[new.columns[0]]) if is_column else _is_call(tree, "C")
        evaluation = _Evaluation(new, table, learning=True)
        if not factor:
            evaluation.run(evaluation.value, tree)
            return new
        levels = columns.levels_of(evaluation.run(evaluation.categories, tree))
        if _is_call(tree, "C") and (given := evaluation.options(tree).get("levels")):
            levels = list(map(columns.label, given))
        return cls(text, new.units, new.orders, new.state, levels)

    @property
    def columns(self) -> list[str]:
        return syntax.columns_in(self.text)

    @property
    def name(self) -> str:
        """Its text, without backticks if it is just a column."""
        tree = syntax.parse(self.text)
        return syntax.column_name(tree) if isinstance(tree, ast.Name) else self.text

    @property
    def label_columns(self) -> list[str]:
        """Those of its columns that are never read as numbers."""
        return [name for name in self.columns if self.units.get(name) != "number"]

    def has_levels_of(self, column: str) -> bool:
        """Whether it is a factor with a level for each value of `column`."""
        tree = syntax.parse(self.text)
        while isinstance(tree, ast.Call) and ast.unparse(tree.func) in ("C", "I"):
            tree = tree.args[0]
        return self.levels is not None and isinstance(tree, ast.Name) and syntax.column_name(tree) == column

    def per(self, other: "Expression") -> float:
        """The slope b if it equals a + b × `other`, as u does with `center(u)` or `scale(u)`; otherwise 0."""
        if self.text == other.text:
            return 1.0
        if self.levels or other.levels or not self.units or self.units != other.units:
            return 0.0
        # Any curve or step of the columns bends somewhere among values of both signs and of all sizes.
        probes = np.sinh(np.random.default_rng(0).uniform(-15, 15, (200, len(self.units))))
        table = pd.DataFrame(probes, columns=list(self.units))
        as_numbers = dict.fromkeys(self.units, "number")
        try:
            y, x = (replace(one, units=as_numbers).numbers(table) for one in (self, other))
        except ValueError:
            return 0.0
        y, x = y[is_finite := np.isfinite(x) & np.isfinite(y)], x[is_finite]
        if len(np.unique(x)) < 3:
            return 0.0
        slope = (y[x.argmax()] - y[x.argmin()]) / np.ptp(x)
        return float(slope) if np.ptp(y - slope * x) <= 1e-9 * np.abs(y).max() else 0.0

    def numbers(self, table: pd.DataFrame) -> np.ndarray:
        """One number a row, shape (n,). A transform may leave it not finite, as the log of zero does."""
        evaluation = _Evaluation(self, table)
        values = evaluation.run(evaluation.number, syntax.parse(self.text))
        if np.size(values) not in (1, len(table)):
            raise ValueError(f"{self.text} must be one number a row")
        return np.broadcast_to(np.ravel(values), len(table))

    def finite_numbers(self, table: pd.DataFrame) -> np.ndarray:
        """`numbers`, for training rows, where one that is not finite is an error."""
        values = self.numbers(table)
        if (bad := ~np.isfinite(values)).any():
            raise ValueError(f"{self.name} is not a finite number in {columns.first_row(table.index, bad)}")
        return values

    def as_index(self, numbers: np.ndarray) -> pd.Index:
        """Some of its `numbers` (n,) as labels, which are dates if its column holds dates."""
        is_date = self.units.get(self.name) == "date"
        return pd.Index(pd.to_datetime(numbers, unit="D") if is_date else numbers, name=self.name)

    def categories(self, table: pd.DataFrame) -> pd.Series:
        """The values of a factor, before they are matched with its levels."""
        evaluation = _Evaluation(self, table)
        return evaluation.run(evaluation.categories, syntax.parse(self.text))

    def codes(self, table: pd.DataFrame) -> np.ndarray:
        """The position of each row among the levels, shape (n,). An unseen level is an error."""
        values, levels = self.categories(table), self.levels or []
        codes = columns.find_levels(values, levels)
        if (unseen := codes < 0).any():
            raise ValueError(
                f"{self.name} has the level {columns.label(values[unseen].iloc[0])!r} in "
                f"{columns.first_row(table.index, unseen)}, which the fit never saw; its levels are "
                + columns.listed(levels)
            )
        return codes

    def for_formulaic(self, table: pd.DataFrame) -> Any:
        """Its value as formulaic takes it: a column, several columns, or a factor with its contrasts."""
        evaluation, tree = _Evaluation(self, table), syntax.parse(self.text)
        if self.levels is None:
            values = evaluation.run(evaluation.value, tree)
            is_plain = type(values) is np.ndarray or np.isscalar(values)
            return np.broadcast_to(np.asarray(values, float), len(table)) if is_plain else values
        options = evaluation.options(tree) if _is_call(tree, "C") else {}
        values = pd.Categorical.from_codes(self.codes(table), self.levels)
        return TRANSFORMS["C"](values, **options | {"levels": self.levels})


def _is_call(tree: ast.expr, function: str) -> bool:
    return isinstance(tree, ast.Call) and ast.unparse(tree.func) == function


class _Evaluation:
    """One pass over an expression. Where a column stands decides whether it is read as numbers or labels."""

    def __init__(self, expression: Expression, table: pd.DataFrame, learning: bool = False) -> None:
        self.known, self.table, self.learning = expression, table, learning

    def run(self, method: Any, tree: ast.expr) -> Any:
        try:
            with np.errstate(all="ignore"):
                return method(tree)
        except (FormulaicError, ValueError, TypeError, OverflowError) as error:
            reason = " ".join(str(error).split())
            if "extend beyond" in reason:
                reason += (
                    ' Give the spline extrapolation="clip" or "extend" to predict past its training range.'
                )
            raise ValueError(
                reason if isinstance(tree, ast.Name) else f"{self.known.text}: {reason}"
            ) from None

    def categories(self, node: ast.expr) -> pd.Series:
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("C", "I"):
            values = self.categories(node.args[0])
            if isinstance(node.args[0], ast.Name) and pd.api.types.is_numeric_dtype(values.dtype):
                self.unit(str(values.name))
                return values.astype(int) if pd.api.types.is_bool_dtype(values.dtype) else values
            return values
        if not isinstance(node, ast.Name):
            return pd.Series(np.broadcast_to(self.value(node), len(self.table)), self.table.index)
        return self.table[syntax.column_name(node)]

    def number(self, node: ast.expr) -> Any:
        value = self.value(node)
        if isinstance(value, str | list | dict) or value is None:
            raise ValueError(f"{ast.unparse(node)} is not one number a row")
        return np.asarray(value, float)

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant():
                return node.value
            case ast.List() | ast.Tuple():
                return [self.value(item) for item in node.elts]
            case ast.Attribute():
                return np.pi if node.attr == "pi" else getattr(TRANSFORMS["contr"], node.attr)
            case ast.Name():
                name = syntax.column_name(node)
                return columns.numbers(self.table[name], self.unit(name))
            case ast.UnaryOp():
                return self.operation(node.op, node.operand)
            case ast.BinOp():
                return self.operation(node.op, node.left, node.right)
            case ast.Compare():
                pairs = zip(node.ops, [node.left, *node.comparators], node.comparators, strict=False)
                return reduce(np.logical_and, (self.comparison(*pair) for pair in pairs))
        assert isinstance(node, ast.Call)
        return self.call(node)

    def unit(self, name: str) -> str:
        if self.learning:
            self.known.units[name] = columns.unit_of(self.table[name])
        return self.known.units.get(name, "number")

    def operation(self, op: ast.AST, *operands: ast.expr) -> Any:
        values = [self.number(operand) for operand in operands]
        if type(op) not in _LOGICAL:
            return _OPERATORS[type(op)](*values)
        if not all(np.isin(value, (0, 1)).all() for value in values):
            raise ValueError("&, | and ~ need true or false values; put each comparison in brackets")
        return _LOGICAL[type(op)](*values)

    def comparison(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> Any:
        if isinstance(op, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple):
                raise ValueError("'in' needs a list of values")
            found = reduce(np.logical_or, (self.comparison(ast.Eq(), left, one) for one in right.elts), False)
            return found ^ isinstance(op, ast.NotIn)
        compare, is_equality = _OPERATORS[type(op)], isinstance(op, ast.Eq | ast.NotEq)
        names = [syntax.column_name(side) for side in (left, right) if isinstance(side, ast.Name)]
        texts = [getattr(side, "value", None) for side in (left, right)]
        if len(names) == 2 and is_equality:
            one, other = (pd.Series(columns.labels(self.table[name])).map(columns.meaning) for name in names)
            return compare(one.to_numpy(), other.to_numpy())
        if len(names) != 1 or not any(isinstance(text, str) for text in texts):
            return compare(self.number(left), self.number(right))
        column, text = self.table[names[0]], next(text for text in texts if isinstance(text, str))
        sides = self.beside_text(column, text, is_equality)
        return compare(*(sides if isinstance(left, ast.Name) else sides[::-1]))

    def beside_text(self, column: pd.Series, text: str, is_equality: bool) -> tuple[Any, Any]:
        """A column and the text that it is compared with, both as numbers."""
        name, single = str(column.name), pd.Series([text], name=column.name)
        if self.learning and getattr(column.dtype, "ordered", False) and not is_equality:
            self.known.orders[name] = list(map(columns.label, column.cat.categories))
        if order := self.known.orders.get(name):
            factor = Expression(syntax.quoted(name), levels=order)
            return factor.codes(column.to_frame()), factor.codes(single.to_frame())
        is_time = columns.unit_of(column) != "number" if self.learning else name in self.known.units
        if is_time or not is_equality:
            return columns.numbers(column, self.unit(name)), columns.numbers(single, self.unit(name))
        return columns.find_levels(column, [text]), 0

    def options(self, node: Any) -> dict[str, Any]:
        """The arguments of `C` after its first."""
        named = dict(zip(["contrasts"], node.args[1:], strict=False))
        named |= {option.arg: option.value for option in node.keywords}
        if unknown := set(named) - {"contrasts", "levels", "spans_intercept"}:
            raise ValueError(f"C has no option {unknown.pop()}")
        return {name: self.value(argument) for name, argument in named.items()}

    def call(self, node: ast.Call) -> Any:
        name, key = ast.unparse(node.func).removeprefix("np."), ast.unparse(node)
        if name == "I":
            return self.value(node.args[0])
        if name == "C":
            raise ValueError("a factor cannot be used as a number")
        if name in syntax.ELEMENTWISE:
            return getattr(np, name)(self.number(node.args[0]))
        options = {str(option.arg): self.value(option.value) for option in node.keywords}
        if name in syntax.CONTRASTS:
            bases = [columns.label(base) for base in (*map(self.value, node.args), *options.values())]
            if (levels := self.known.levels) and bases:
                bases = [[*levels, bases[0]][columns.find_levels(pd.Series(bases[:1]), levels)[0]]]
            return getattr(TRANSFORMS["contr"], name.lower().removeprefix("contr."))(*bases)
        if not self.learning and key not in self.known.state:
            raise ValueError("its centre, scale or knots were not saved")
        state = (
            self.known.state.setdefault(key, {}) if self.learning else copy.deepcopy(self.known.state[key])
        )
        data, rest = self.number(node.args[0]), map(self.value, node.args[1:])
        return TRANSFORMS[name](data, *rest, _state=state, **options)
