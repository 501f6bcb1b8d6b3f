"""A formula split into its response, the products that are fixed effects, and the calls of other terms."""

import ast
import itertools
import re
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from sivi_numpyro.formula import syntax

# A formula may come from a saved fit, and a short one can expand to millions of terms.
MAX_LENGTH, MAX_TERMS = 5000, 2000

_WORD = re.compile(r"`[^`]*`|%in%|[\w.]+|\s+|.", re.DOTALL)
_BRACKET = re.compile(rf"{syntax.QUOTED}|[][(){{}}|~]+?")


@dataclass(frozen=True)
class Call:
    """A term as it was written, such as `s(depth, k=10)`, with each argument as text.

    `(1 + x | g)` is a call of "|" on "1 + x" and "g".
    """

    function: str
    arguments: tuple[str, ...] = ()
    options: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        if self.function == "|":
            return f"({' | '.join(self.arguments)})"
        return f"{self.function}({', '.join([*self.arguments, *map('='.join, self.options.items())])})"

    def setting(self, name: str, default: Any = None) -> Any:
        """The value of an option that must be written out: a number, quoted text, True or False."""
        try:
            return ast.literal_eval(self.options[name]) if name in self.options else default
        except (ValueError, SyntaxError, TypeError):
            raise ValueError(f"{name} must be a number, quoted text, True or False") from None


@dataclass(frozen=True)
class Side:
    """The right side of a formula. A product lists the texts of its factors; ["1"] is the intercept."""

    products: list[list[str]]
    calls: list[Call]

    @property
    def columns(self) -> list[str]:
        """The columns that the products read."""
        texts = dict.fromkeys(text for product in self.products for text in product)
        return list(dict.fromkeys(name for text in texts for name in syntax.columns_in(text)))


def split(formula: str) -> tuple[str, str]:
    """The response, as one expression, and the text of the right side. That of `Surv` is its time."""
    sides = _at_tildes(formula, "count ~ forest")
    if len(sides) != 2 or not all(sides):
        raise ValueError(f"write {formula!r} as 'response ~ covariates', or as 'response ~ 1'")
    if survival := _survival(sides[0]):
        return survival[0], sides[1]
    left = parse_side(f"0 + {sides[0]}").products
    if [len(product) for product in left] != [1]:
        raise ValueError(f"the response must be one number a row, not {sides[0]}; put arithmetic in I(...)")
    return left[0][0], sides[1]


def event_of(formula: str) -> str | None:
    """The expression of the event, if the response is `Surv(time, event)`."""
    survival = _survival(_split_outside_brackets(formula, "~")[0].strip())
    return survival[1] if survival else None


def _survival(left: str) -> list[str]:
    """The time and the event of `Surv(time, event)`; nothing for any other response."""
    if not re.match(r"Surv\s*\(", left):
        return []
    tree = syntax.parse(left)
    if not isinstance(tree, ast.Call) or len(tree.args) != 2 or tree.keywords:
        raise ValueError(f"write {left} as Surv(time, event), where event is false in right-censored rows")
    for text in (texts := list(map(ast.unparse, tree.args))):
        if not syntax.columns_in(text):
            raise ValueError(f"in {left}, {text} names no column")
    return texts


def one_sided(formula: str) -> str:
    """The right side of a formula that has no response. Its tilde may be left out."""
    *left, right = _at_tildes(formula, "~ forest")
    if left not in ([], [""]) or not right:
        raise ValueError(f"write {formula!r} with no response, as '~ covariates' or as '~ 1'")
    return right


def _at_tildes(formula: Any, example: str) -> list[str]:
    if not isinstance(formula, str):
        raise ValueError(f"must be text such as '{example}', not {type(formula).__name__}")
    if len(formula) > MAX_LENGTH:
        raise ValueError(f"longer than the limit of {MAX_LENGTH} characters")
    return [side.strip() for side in _split_outside_brackets(formula, "~")]


def parse_side(text: str, functions: Container[str] = ()) -> Side:
    """Expand `a * b` and the like, setting calls of `functions` aside. Nothing is evaluated.

    formulaic does the algebra on stand-in names, so that no column's name can confuse it.
    """
    pieces: dict[str, str | Call] = {}
    words = []
    for piece in _pieces(text, functions):
        if isinstance(piece, str) and not piece.startswith("="):
            words.append(piece)
        else:
            pieces.setdefault(key := str(piece), piece if isinstance(piece, Call) else piece[1:])
            words.append(f" x{list(pieces).index(key)} ")
    algebra, by_name = "".join(words), {f"x{k}": piece for k, piece in enumerate(pieces.values())}
    try:
        _count_terms(DefaultFormulaParser(include_intercept=False).get_ast(algebra))
        terms = [
            [by_name.get(factor.expr, factor.expr) for factor in term.factors] for term in Formula(algebra)
        ]
    # formulaic's parser lets AttributeError and IndexError escape on mismatched brackets.
    except (FormulaicError, SyntaxError, AttributeError, IndexError, RecursionError, MemoryError) as error:
        reason = re.sub(r"\bx\d+\b", lambda name: str(by_name.get(name[0])), str(error).partition("\n")[0])
        raise syntax.unparsable(text, reason) from None
    side = Side([], [])
    for term in terms:
        calls = [factor for factor in term if isinstance(factor, Call)]
        if calls and len(term) > 1:
            raise ValueError(f"{calls[0]} cannot be part of an interaction")
        if calls:
            side.calls.extend(calls)
        else:
            side.products.append(list(map(str, term)))
    return side


def _pieces(text: str, functions: Container[str]) -> Iterator[str | Call]:
    """Operators and numbers as they are, the text of each factor after "=", and calls."""
    at = 0
    while word := _WORD.match(text, at):
        piece, at = word[0], word.end()
        is_name = bool(re.match(r"[\w.]", piece)) and not re.fullmatch(r"[\d.]+", piece)
        if piece in "({" or is_name and text[at : at + 1] in ("(", "["):
            end = _closing(text, at if is_name else at - 1)
            halves = _split_outside_brackets(text[at : end - 1], "|") if piece == "(" else []
            if len(halves) == 1:
                yield piece
                continue
            if halves:
                yield from _group_calls(halves, functions)
            else:
                yield _factor(text[at : end - 1] if piece == "{" else text[word.start() : end], functions)
            at = end
        elif is_name or len(piece) > 2 and piece[0] == "`":
            yield "=" + syntax.quoted(piece.strip("`"))
        elif piece == "|":
            raise ValueError("'|' needs brackets around its term, as in (1 | site)")
        elif piece == ".":
            raise ValueError("'.' is not supported; name each covariate")
        elif piece.isspace() or re.fullmatch(r"[-+*/:^)]|%in%|[\d.]+", piece):
            yield piece
        else:
            raise syntax.unparsable(text, f"unexpected {piece}")


def _factor(text: str, functions: Container[str]) -> str | Call:
    tree = syntax.parse(text)
    if isinstance(tree, ast.Call) and (name := ast.unparse(tree.func)) in functions:
        options = {str(option.arg): ast.unparse(option.value) for option in tree.keywords}
        return Call(name, tuple(map(ast.unparse, tree.args)), options)
    syntax.columns_in(text)
    return "=" + ast.unparse(tree)


def _group_calls(halves: list[str], functions: Container[str]) -> Iterator[str | Call]:
    """`(1 | a/b)` is `(1 | a) + (1 | a:b)`, and `(x || g)` is `(1 | g) + (0 + x | g)`."""
    written = f"({'|'.join(halves)})"
    if "|" not in functions:
        raise ValueError(f"{written} is not allowed here")
    if not (halves[0].strip() and halves[-1].strip()) or halves[1:-1] not in ([], [""]):
        raise ValueError(f"write {written} as (1 | group) or (1 + x | group)")
    products = [":".join(product) for product in parse_side(halves[0]).products]
    if not products:
        raise ValueError(f"{written} has neither an intercept nor a slope")
    sets = [products] if len(halves) == 2 else [[product] for product in products]
    lefts = [" + ".join(one if "1" in one else ["0", *one]) for one in sets]
    groupings = map(":".join, parse_side(f"0 + {halves[-1]}").products)
    yield "("
    for number, (grouping, left) in enumerate(itertools.product(groupings, lefts)):
        if number:
            yield "+"
        yield Call("|", (left, grouping))
    yield ")"


def _brackets(text: str, start: int = 0) -> Iterator[tuple[int, str, int]]:
    """The position of each bracket, bar and tilde outside quotes, the mark, and the depth after it."""
    depth = 0
    for mark in _BRACKET.finditer(text, start):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        yield mark.start(), mark[0], depth


def _closing(text: str, opening: int) -> int:
    for at, _, depth in _brackets(text, opening):
        if depth == 0:
            return at + 1
    raise syntax.unparsable(text, "a bracket is never closed")


def _split_outside_brackets(text: str, separator: str) -> list[str]:
    cuts = [at for at, mark, depth in _brackets(text) if mark == separator and depth == 0]
    return [text[start + 1 : end] for start, end in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _count_terms(node: Any) -> int:
    """Bound the number of terms that a parsed formula expands to, before it is expanded."""
    if not hasattr(node, "operator"):
        return 1
    symbol, counts = node.operator.symbol, [_count_terms(argument) for argument in node.args]
    count = sum(counts)
    if symbol == ":":
        count = counts[0] * counts[1]
    elif symbol == "*":
        count += counts[0] * counts[1]
    elif symbol in ("**", "^"):
        if (order := getattr(node.args[1], "token", "")) not in tuple("123456789"):
            raise ValueError(f"{symbol} takes an interaction order from 1 to 9; for a power write I(x**2)")
        count = counts[0] ** int(order)
    if count > MAX_TERMS:
        raise ValueError(f"it expands to more than the limit of {MAX_TERMS} terms")
    return count
