"""One piece of a formula, such as `log(depth)`, as a syntax tree that holds only what formulas allow."""

import ast
import keyword
import re
from collections.abc import Iterator
from functools import lru_cache

ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
LEARNT = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
FUNCTIONS = (*ELEMENTWISE, "I", "C", *LEARNT)
CONTRASTS = ("Treatment", "Sum", "contr.treatment", "contr.sum")
# A formula may come from a saved fit, so it must not be able to ask for a huge design.
MAX_DEGREES = 200
QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""

_CALLABLE = {*FUNCTIONS, *CONTRASTS, *(f"np.{name}" for name in ELEMENTWISE)}
_SIZED = ("poly", "bs", "cr", "cs", "cc")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)
_PYTHON_WORDS = set(keyword.kwlist) - {"True", "False", "None"}
_R_HABITS = {
    "ns": "use cr(x, df=5) for a natural spline",
    "te": "use s(x) for a smooth; the spatial field comes from coords",
    "factor": "use C(x) for a factor",
    "as.factor": "use C(x) for a factor",
    "cbind": "put the successes on the left and name the trials column in the trials option",
}


@lru_cache(maxsize=4096)
def parse(text: str) -> ast.expr:
    """The unchecked tree of `text`. A name keeps its backticks, so `ast.unparse` gives a formula again."""
    names: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        word, before, after = match[0], text[: match.start()].rstrip(), text[match.end() :].lstrip()
        is_operator = word in _PYTHON_WORDS and after[:1] not in ("", *",)") and before[-1:] not in "(,="
        is_option = after.startswith("=") and not after.startswith("==")
        follows_value = bool(re.search(r"[\w`)\]'\"]$", before))
        if word[0] in "\"'" or word in ("True", "False", "None") or before.endswith(".") or is_option:
            return word
        if is_operator and follows_value:
            return word
        if text[match.end() :].startswith(("'", '"')) or word == "lambda" and re.match(r"[\w\s,]*:", after):
            raise ValueError(f"in {text}, Python code is not allowed")
        # Python would refuse its own words as names, and would merge names that look alike.
        names.append(word)
        return f" _{len(names) - 1} "

    try:
        tree = ast.parse(re.sub(rf"{QUOTED}|\b[^\W\d]\w*", stand_in, text).strip(), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise unparsable(text, getattr(error, "msg", "it is nested too deeply")) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            if not re.fullmatch(r"_\d+", node.id) or int(node.id[1:]) >= len(names):
                raise unparsable(text, "invalid syntax")
            node.id = names[int(node.id[1:])]
    return tree


def unparsable(text: str, reason: str) -> ValueError:
    return ValueError(
        f"cannot parse {text!r} ({reason.rstrip('.')}); a name with spaces or symbols goes in backticks"
    )


def column_name(node: ast.Name) -> str:
    return node.id.strip("`")


def quoted(name: str) -> str:
    """The text that stands for a column."""
    is_plain = name.isidentifier() and name not in ("True", "False", "None") and not name.startswith("__")
    return name if is_plain else f"`{name}`"


def columns_in(text: str) -> list[str]:
    """The columns that `text` reads. Raises ValueError unless it is made of what formulas allow."""
    try:
        return list(dict.fromkeys(_value(parse(text))))
    except RecursionError:
        raise unparsable(text, "it is nested too deeply") from None


def _value(node: ast.expr) -> Iterator[str]:
    """Check numbers, columns, and arithmetic or calls on them, and yield the columns."""
    match node:
        case ast.Constant(value=int() | float()) | ast.Attribute(value=ast.Name(id="np"), attr="pi"):
            pass
        case ast.Name(id=name) if not name.startswith("__"):
            yield column_name(node)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Invert()):
            yield from _value(node.operand)
        case ast.BinOp(op=ast.BitXor()):
            raise ValueError(f"in {ast.unparse(node)}, write a power with ** and not ^")
        case ast.BinOp() if isinstance(node.op, _ARITHMETIC):
            yield from (*_value(node.left), *_value(node.right))
        case ast.Compare() if not any(isinstance(op, ast.Is | ast.IsNot) for op in node.ops):
            for side in (node.left, *node.comparators):
                yield from _argument(side)
        case ast.Call():
            yield from _call(node)
        case ast.Attribute():
            dotted = ast.unparse(node)
            raise ValueError(f"{dotted} is not allowed; if it is a column, write it as `{dotted}`")
        case _:
            raise ValueError(
                f"{ast.unparse(node)} is not allowed; use columns, numbers, arithmetic and the "
                f"functions {', '.join(FUNCTIONS)}"
            )


def _argument(node: ast.expr) -> Iterator[str]:
    """A value, or the text, None and lists that only options and comparisons may hold."""
    if isinstance(node, ast.List | ast.Tuple):
        for item in node.elts:
            yield from _argument(item)
    elif not isinstance(node, ast.Constant) and ast.unparse(node) not in CONTRASTS[2:]:
        yield from _value(node)


def _call(node: ast.Call) -> Iterator[str]:
    name, code = ast.unparse(node.func), ast.unparse(node)
    if name not in _CALLABLE:
        advice = _R_HABITS.get(name, f"the functions are {', '.join(FUNCTIONS)}")
        raise ValueError(f"the function {name} is not allowed; {advice}")
    if name.removeprefix("np.") in (*ELEMENTWISE, "I") and (len(node.args) != 1 or node.keywords):
        raise ValueError(f"{name} takes one argument, in {code}")
    if name not in CONTRASTS and not node.args:
        raise ValueError(f"{code} needs a column as its first argument")
    if any(option.arg is None or option.arg.startswith("_") for option in node.keywords):
        raise ValueError(f"{code} passes an argument that is not allowed")
    for position, argument in enumerate([*node.args, *(option.value for option in node.keywords)]):
        yield from (_value if position == 0 and name not in CONTRASTS else _argument)(argument)
    if name in _SIZED:
        for size in [*node.args[1:2], *(k.value for k in node.keywords if k.arg in ("df", "degree"))]:
            value = size.value if isinstance(size, ast.Constant) else ""
            if not (value is None or isinstance(value, int | float) and value <= MAX_DEGREES):
                raise ValueError(f"in {code}, the degree or df must be a number up to {MAX_DEGREES}")
        if len(node.args) > 2:
            raise ValueError(f"in {code}, give the options by name, as in bs(x, df=5, degree=2)")
