"""The right side of a formula as fixed effects, terms and offsets, with the terms that options stand for."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sivi_numpyro.formula import syntax
from sivi_numpyro.formula.parsing import Call, parse_side
from sivi_numpyro.terms.table import functions, term_for
from sivi_numpyro.validation import blaming


@dataclass(frozen=True)
class RightSide:
    """What one linear predictor is made of.

    Attributes:
        products, columns: The fixed effects, as in a `Side`, and the columns that they read.
        offsets: The expression of each.
    """

    products: list[list[str]]
    columns: list[str]
    calls: list[Call]
    offsets: list[str]

    @classmethod
    def parse(
        cls, text: str, role: str, field: bool = False, groups: Sequence[str] = (), nugget: bool = False
    ) -> "RightSide":
        """Add the static field, random intercepts and a nugget as asked. Errors start with `role`."""
        with blaming(role):
            side = parse_side(f"field() + {text}" if field else text, functions())
        offsets = [call for call in side.calls if call.function == "offset"]
        for call in offsets:
            with blaming(str(call)):
                if len(call.arguments) != 1 or call.options:
                    raise ValueError("an offset takes one column or expression")
                syntax.columns_in(call.arguments[0])
        static = [c for c in side.calls if c.function == "field" and not {"by", "time"} & set(c.options)]
        # The static field comes first, and one that is written out replaces the plain one.
        calls = [call for call in static if call.options or call.arguments] or static
        calls = calls + [call for call in side.calls if call not in (*static, *offsets)]
        implied = [Call("|", ("1", syntax.quoted(name))) for name in groups]
        if nugget:
            implied.append(Call("nugget"))
        calls += [call for call in implied if call not in calls]
        for call in calls:
            with blaming(str(call)):
                term_for(call).check(call)
        return cls(side.products, side.columns, calls, [call.arguments[0] for call in offsets])


def graph_keys(calls: Iterable[Call]) -> list[str]:
    """The distinct expressions by which terms look areas up in a graph of neighbours."""
    return list(dict.fromkeys(call.arguments[0] for call in calls if "neighbours" in term_for(call).needs))


def label_factors(calls: Iterable[Call]) -> list[str]:
    """Each use of a factor that only labels groups or areas, whatever its values look like."""
    texts = [call.arguments[-1] for call in calls if call.function == "|" or graph_keys([call])]
    return [factor for text in texts for factor in parse_side(f"0 + {text}").products[0]]
