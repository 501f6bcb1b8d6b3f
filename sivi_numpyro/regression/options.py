"""The description of a regression, checked and taken apart into its terms before any table is seen."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.table import TWO_PART_FAMILIES, get_family
from sivi_numpyro.formula import syntax
from sivi_numpyro.formula.parsing import Call, Side, parse_side, split
from sivi_numpyro.spatial.graphs import edge_labels
from sivi_numpyro.terms.priors import prior_as_text
from sivi_numpyro.terms.surface import check_settings
from sivi_numpyro.terms.table import functions, term_for

_COORD_KINDS = ("auto", "lonlat", "projected")
_DEFAULT_FIELD = Call("field")


@dataclass(frozen=True)
class Options:
    """The arguments of `SpatialGLMM`, which documents them. All are plain values that JSON can hold."""

    formula: str
    family: str = "gaussian"
    _: KW_ONLY
    coords: tuple[str, str] | None = None
    coord_kind: str = "auto"
    crs: Any = None
    offset: str | None = None
    trials: str | None = None
    weights: str | None = None
    groups: Sequence[str] = ()
    nugget: bool = False
    rank: int | None = None
    range: float | None = None
    smoothness: float = 0.5
    neighbours: Any = field(default=None, repr=False)
    priors: Any = ()

    def __post_init__(self) -> None:
        if not any(family.has_trials for family in self.families.values()) and self.trials is not None:
            raise ValueError(f"trials apply to the binomial family only, not to {self.family}")
        plain: dict[str, Any] = {"groups": _names("groups", self.groups), "priors": _prior_texts(self.priors)}
        if self.coords is not None:
            plain["coords"] = _names("coords", self.coords)
            if len(plain["coords"]) != 2:
                raise ValueError(f"coords must name two columns, such as ('lon', 'lat'), not {self.coords!r}")
        if self.neighbours is not None:
            plain["neighbours"] = edge_labels(self.neighbours)
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        if self.coord_kind not in _COORD_KINDS:
            raise ValueError(f"coord_kind must be one of {', '.join(_COORD_KINDS)}, not {self.coord_kind!r}")
        for option in ("offset", "trials", "weights"):
            if (value := getattr(self, option)) is not None and not (isinstance(value, str) and value):
                raise ValueError(f"{option} must be the name of a column, not {value!r:.40}")
        if self.nugget not in (True, False):
            raise ValueError(f"nugget must be True or False, not {self.nugget!r}")
        check_settings(self.rank, self.range, self.smoothness or 0)
        self._check_terms()

    @property
    def families(self) -> dict[str, Family]:
        """The family of each linear predictor, by the name of its part. A lone one has no name."""
        if isinstance(self.family, str) and (parts := TWO_PART_FAMILIES.get(self.family)):
            return {"presence": parts.presence, "positive": parts.positive}
        return {"": get_family(self.family)}

    @cached_property
    def response(self) -> str:
        """The left side of the formula."""
        with blaming("formula"):
            return split(self.formula)[0]

    @cached_property
    def side(self) -> Side:
        """The right side of the formula, with the field that `coords` brings."""
        with blaming("formula"):
            return parse_side(
                f"{_DEFAULT_FIELD} + " * bool(self.coords) + split(self.formula)[1], functions()
            )

    @cached_property
    def calls(self) -> list[Call]:
        """Every term but the fixed effects and offsets, whether the formula or an option asks for it."""
        calls = [call for call in self.side.calls if call.function != "offset"]
        is_static = lambda call: call.function == "field" and not {"by", "time"} & set(call.options)  # noqa: E731
        static = [call for call in calls if is_static(call)]
        static = [call for call in static if call.options or call.arguments] or static
        calls = static + [call for call in calls if not is_static(call)]
        groups = [Call("|", ("1", syntax.quoted(name))) for name in self.groups]
        return calls + [call for call in groups if call not in calls] + [Call("nugget")] * bool(self.nugget)

    @property
    def needs(self) -> dict[str, Call]:
        """The options that must be given by the time of the fit, and a term that needs each."""
        return {name: call for call in self.calls[::-1] for name in term_for(call).needs}

    def offsets(self, available: Iterable[str]) -> list[str]:
        """The expression of each offset. `available` settles whether an odd one is a column."""
        texts = [call.arguments[0] for call in self.side.calls if call.function == "offset"]
        if self.offset:
            is_column = self.offset in available or not any(
                mark in self.offset for mark in (*"`()+*/", " - ")
            )
            texts.append(syntax.quoted(self.offset) if is_column else self.offset)
        return texts

    def roles(self, available: Iterable[str]) -> list[tuple[str, list[str]]]:
        """Each part of the description, and the columns that it names."""
        with blaming("offset"):
            offsets = [name for text in self.offsets(available) for name in syntax.columns_in(text)]
        return [
            ("response", syntax.columns_in(self.response)),
            ("formula", self.side.columns),
            ("coords", list(self.coords or ())),
            ("offset", offsets),
            ("trials", [self.trials] if self.trials else []),
            ("weights", [self.weights] if self.weights else []),
            ("groups", list(self.groups)),
            *((str(call), term_for(call).check(call)) for call in self.calls),
        ]

    def _check_terms(self) -> None:
        for call in self.side.calls:
            if call.function == "offset" and (len(call.arguments) != 1 or call.options):
                raise ValueError(f"{call}: an offset takes one column or expression")
            if call.function == "offset":
                with blaming(str(call)):
                    syntax.columns_in(call.arguments[0])
        for call in self.calls:
            with blaming(str(call)):
                term_for(call).check(call)
        if self.neighbours is not None and "neighbours" not in self.needs:
            raise ValueError("neighbours is given, but the formula has no term such as areas(id) to use it")
        if [self.response] in self.side.products:
            raise ValueError(f"formula: the response {self.response} is also among the covariates")


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Start the message of any ValueError with `culprit`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{culprit}: {error}") from None


def _names(option: str, value: Any) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(f"{option} must be the names of different columns, not {value!r:.60}")
    return names


def _prior_texts(priors: Any) -> tuple[tuple[str, str], ...]:
    try:
        by_name = dict(priors or ())
    except (TypeError, ValueError):
        raise ValueError(
            f"priors must map rows of the summary to distributions, not {priors!r:.60}"
        ) from None
    return tuple((str(name), prior_as_text(name, prior)) for name, prior in by_name.items())
