"""Refusing formulas that could run code, before formulaic evaluates them as Python."""

import ast
import difflib
import unicodedata
from collections.abc import Iterable
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.utils.code import sanitize_variable_names

ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
FUNCTIONS = (*ELEMENTWISE, "I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
MAX_LENGTH = 5000
MAX_TERMS = 2000
MAX_DEGREES = 200

_CONTRASTS = ("Treatment", "Sum", "contr.treatment", "contr.sum")
_CALLABLE = {*FUNCTIONS, *_CONTRASTS, *(f"np.{name}" for name in ELEMENTWISE)}
_SIZED = ("poly", "bs", "cr", "cs", "cc")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)
_R_HABITS = {
    "s": "use bs(x, df=5) or cr(x, df=5) for a smooth; the spatial field comes from coords",
    "ns": "use cr(x, df=5) for a natural spline",
    "factor": "use C(x) for a factor",
    "as.factor": "use C(x) for a factor",
    "offset": "give it as the offset option",
    "cbind": "put the successes on the left and name the trials column in the trials option",
}


def check_formula(formula: str, columns: Iterable[str] | None) -> None:
    """Raise ValueError unless `formula` uses only `columns`, literals, arithmetic and `FUNCTIONS`.

    Nothing is evaluated. With `columns=None`, any name may be a column.
    """
    used = formula_columns(formula)
    if columns is not None:
        known = [str(column) for column in columns]
        for name in used:
            if name not in known:
                raise ValueError(f"formula: {no_such_column(name, known)}")


def formula_columns(formula: str) -> list[str]:
    """The columns that `formula` names, in order. Raises ValueError if it is not safe to evaluate."""
    if not isinstance(formula, str):
        raise ValueError(f"formula must be text such as 'count ~ forest', not {type(formula).__name__}")
    if len(formula) > MAX_LENGTH:
        raise ValueError(f"formula: longer than the limit of {MAX_LENGTH} characters")
    if not formula.strip():
        raise ValueError("formula is empty; write it as 'response ~ covariate + covariate'")
    names: list[str] = []
    try:
        parser = DefaultFormulaParser(include_intercept=False)
        if any(token.kind is Token.Kind.OPERATOR and "|" in token.token for token in tokenize(formula)):
            raise ValueError("'|' is not supported; give random intercepts in the groups option")
        _count_terms(parser.get_ast(formula), names)
    # formulaic's parser lets AttributeError and IndexError escape on mismatched brackets and backticks.
    except (FormulaicError, SyntaxError, AttributeError, IndexError, RecursionError, MemoryError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else str(error).partition("\n")[0]
        raise ValueError(
            f"formula: cannot parse {formula!r} ({reason.rstrip('.')}); "
            "a column name with spaces or symbols goes in backticks"
        ) from None
    except ValueError as error:
        raise ValueError(f"formula: {error}") from None
    return list(dict.fromkeys(names))


def no_such_column(name: str, columns: Iterable[str]) -> str:
    """Say that `name` is not among `columns`, and which one is nearest."""
    by_lower = {column.casefold(): column for column in columns}
    nearest = difflib.get_close_matches(name.casefold(), by_lower, n=1)
    if nearest:
        return f"there is no column {name!r}; did you mean {by_lower[nearest[0]]!r}?"
    listed = ", ".join(repr(column) for column in list(by_lower.values())[:20])
    return f"there is no column {name!r}; the columns are {listed}{', ...' if len(by_lower) > 20 else ''}"


def _count_terms(node: Any, names: list[str]) -> int:
    """Check a parsed formula, add its columns to `names`, and bound the number of terms it expands to."""
    if node is None:
        return 0
    if isinstance(node, Token):
        if node.kind is Token.Kind.NAME:
            names.append(node.token)
        elif node.kind is Token.Kind.PYTHON:
            names.extend(_Expression(node.token).names)
        return 1
    symbol = node.operator.symbol
    if symbol == ".":
        raise ValueError("'.' is not supported; name each covariate")
    counts = [_count_terms(argument, names) for argument in node.args]
    count = sum(counts)
    if symbol == ":":
        count = counts[0] * counts[1]
    elif symbol == "*":
        count += counts[0] * counts[1]
    elif symbol in ("**", "^"):
        order = node.args[1]
        if not (isinstance(order, Token) and order.token in tuple("123456789")):
            raise ValueError(f"{symbol} takes an interaction order from 1 to 9; for a power write I(x**2)")
        count = counts[0] ** int(order.token)
    if count > MAX_TERMS:
        raise ValueError(f"it expands to more than the limit of {MAX_TERMS} terms")
    return count


class _Expression:
    """One Python fragment of a formula, parsed the way formulaic will parse it and checked node by node."""

    def __init__(self, code: str) -> None:
        aliases: dict[str, str] = {}
        source = sanitize_variable_names(code, {}, aliases, template="_quoted_{}")
        # Python normalises identifiers as it parses them.
        self.aliases = {unicodedata.normalize("NFKC", alias): name for alias, name in aliases.items()}
        self.code = code
        self.names: list[str] = []
        self.value(ast.parse(source, mode="eval").body)

    def value(self, node: ast.expr) -> None:
        """Numbers, columns, and arithmetic or calls on them."""
        match node:
            case ast.Constant(value=int() | float()):
                pass
            case ast.Name(id=name) if not name.startswith("__"):
                self.names.append(self.aliases.get(name, name))
            case ast.Attribute(value=ast.Name(id="np"), attr="pi"):
                pass
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Invert()):
                self.value(node.operand)
            case ast.BinOp(op=ast.BitXor()):
                raise ValueError(f"in {self.code}, write a power with ** and not ^")
            case ast.BinOp() if isinstance(node.op, _ARITHMETIC):
                self.arithmetic(node)
            case ast.Compare():
                for side in (node.left, *node.comparators):
                    self.argument(side)
            case ast.Call():
                self.call(node)
            case ast.Attribute():
                dotted = ast.unparse(node)
                raise ValueError(f"{dotted} is not allowed; if it is a column, write it as `{dotted}`")
            case _:
                raise ValueError(
                    f"{ast.unparse(node)} is not allowed; use columns, numbers, arithmetic and the "
                    f"functions {', '.join(FUNCTIONS)}"
                )

    def arithmetic(self, node: ast.BinOp) -> None:
        num_names = len(self.names)
        self.value(node.left)
        self.value(node.right)
        # Python's integers are unbounded, so a tower of powers of plain numbers would never finish.
        if isinstance(node.op, ast.Pow) and len(self.names) == num_names:
            inner = [part for side in (node.left, node.right) for part in ast.walk(side)]
            grows = any(isinstance(part, ast.BinOp) for part in inner)
            if grows or _largest_number(node.right) > MAX_DEGREES:
                raise ValueError(f"in {self.code}, write {ast.unparse(node)} as a plain number")

    def argument(self, node: ast.expr) -> None:
        """A value, or the text, None and lists that only options and comparisons may hold."""
        match node:
            case ast.Constant(value=str() as text):
                # formulaic pastes the text of a call into more code, where a quote would end a string.
                if not text.isprintable() or set(text) & set("\"'\\`"):
                    raise ValueError(f"the text {text!r} may not hold quotes, backslashes or line breaks")
            case ast.Constant(value=None):
                pass
            case ast.List() | ast.Tuple():
                for item in node.elts:
                    self.argument(item)
            case ast.Attribute() if ast.unparse(node) in _CONTRASTS:
                pass
            case _:
                self.value(node)

    def call(self, node: ast.Call) -> None:
        name = ast.unparse(node.func)
        if name not in _CALLABLE:
            advice = _R_HABITS.get(name, f"the functions are {', '.join(FUNCTIONS)}")
            raise ValueError(f"the function {name} is not allowed; {advice}")
        if name.removeprefix("np.") in (*ELEMENTWISE, "I") and (len(node.args) != 1 or node.keywords):
            raise ValueError(f"{name} takes one argument, in {self.code}")
        if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in node.keywords):
            raise ValueError(f"{self.code} passes an argument that is not allowed")
        for position, argument in enumerate([*node.args, *(keyword.value for keyword in node.keywords)]):
            (self.value if position == 0 and name not in _CONTRASTS else self.argument)(argument)
        if name in _SIZED:
            sizes = [*node.args[1:2], *(k.value for k in node.keywords if k.arg in ("df", "degree"))]
            for size in sizes:
                if not isinstance(size, ast.Constant) or _largest_number(size) > MAX_DEGREES:
                    raise ValueError(f"in {self.code}, the degree or df must be a number up to {MAX_DEGREES}")
            if len(node.args) > 2:
                raise ValueError(f"in {self.code}, give the options by name, as in bs(x, df=5, degree=2)")


def _largest_number(node: ast.expr) -> float:
    values = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
    return max((abs(value) for value in values if isinstance(value, int | float)), default=0)
