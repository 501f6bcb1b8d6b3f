"""The description of a regression, checked and taken apart into its terms before any table is seen."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from typing import Any

import pandas as pd

from sivi_numpyro.families.base import SAME_FORMULA
from sivi_numpyro.families.likelihood import Likelihood, Role
from sivi_numpyro.families.ordered import MOST_CLASSES
from sivi_numpyro.families.table import get_likelihood
from sivi_numpyro.formula import columns, syntax
from sivi_numpyro.formula.parsing import Call, event_of, one_sided, split
from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis import domains, polygons
from sivi_numpyro.gis.geometries import with_wkt
from sivi_numpyro.gis.optional import has_geometry
from sivi_numpyro.spatial.graphs import edge_labels
from sivi_numpyro.terms.fields.surface import check_settings
from sivi_numpyro.terms.priors import prior_as_text
from sivi_numpyro.terms.right_side import RightSide, graph_keys
from sivi_numpyro.terms.table import term_for
from sivi_numpyro.validation import blaming

_COORD_KINDS = ("auto", "lonlat", "projected")


class _Default(float):
    """A number that the user did not state, and that a term may therefore replace."""


_SMOOTHNESS = _Default(0.5)


@dataclass(frozen=True)
class Spec:
    """The arguments of `SpatialGLMM`, which documents them. All become plain values that JSON can hold."""

    formula: str
    family: Any = "gaussian"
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
    smoothness: float = _SMOOTHNESS
    neighbours: Any = field(default=None, repr=False)
    priors: Any = ()
    formulas: Any = ()
    link: str | None = None
    site: str | None = None
    source: str | None = None
    domain: Any = field(default=None, repr=False)
    left_censored: str | None = None
    right_censored: str | None = None
    classes: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if self.smoothness is None:
            settle("smoothness", _SMOOTHNESS)
        if not isinstance(self.family, str | None):
            settle("family", _pairs("family", self.family, "the values of source to families"))
        settle("formulas", _pairs("formulas", self.formulas, "parts or parameters to formulas"))
        priors = _pairs("priors", self.priors, "rows of the summary to distributions")
        settle("priors", tuple((name, prior_as_text(name, prior)) for name, prior in priors))
        settle("groups", _names("groups", self.groups))
        if self.coords is not None:
            if len(names := _names("coords", self.coords)) != 2:
                raise ValueError(f"coords must name two columns, such as ('lon', 'lat'), not {self.coords!r}")
            settle("coords", names)
        if self.classes is not None:
            settle("classes", _classes(self.classes, self.family))
        if not isinstance(self.crs, str | None):
            settle("crs", systems.as_text(self.crs))
        if self.domain is not None:
            with blaming("domain"):
                settle("domain", domains.as_plain(self.domain))
        self._check_options()
        if any([self.response] in side.products for side in self.sides.values()):
            raise ValueError(f"formula: the response {self.response} is also among the covariates")
        if self.neighbours is not None:
            settle("neighbours", edge_labels(self._graph()))
            if "neighbours" not in self.needs:
                raise ValueError(
                    "neighbours is given, but the formula has no term such as areas(id) to use it"
                )

    @property
    def stated(self) -> dict[str, Any]:
        """The arguments by name, with None for a smoothness that was left to the terms."""
        values = {one.name: getattr(self, one.name) for one in fields(self)}
        return {name: None if isinstance(value, _Default) else value for name, value in values.items()}

    @cached_property
    def likelihood(self) -> Likelihood:
        return get_likelihood(self.family, self.link, self.classes)

    @cached_property
    def response(self) -> str:
        """The left side of the formula."""
        return self._halves[0]

    @cached_property
    def event(self) -> str | None:
        """The event of a response `Surv(time, event)`."""
        return event_of(self.formula) if self.response else None

    @cached_property
    def sides(self) -> dict[str, RightSide]:
        """What each linear predictor is made of, by its name among the likelihood's `roles`."""
        roles, given = self.likelihood.roles, {}
        for name, text in self.formulas:
            # A parameter of one of two parts may be named as the summary does.
            found = [key for key, role in roles.items() if name in (key, f"{role.component.name}: {key}")]
            if not name or not found:
                choices = columns.listed(key for key in roles if key) or "none"
                raise ValueError(
                    f"formulas: the {self.likelihood.name} family has no part or parameter {name!r}; it has: "
                    + choices
                )
            with blaming(f"formulas: {name}"):
                given[found[0]] = one_sided(text)
        for name, role in roles.items():
            # A scale whose unit depends on another parameter has no one value once that varies.
            if role.parameter and any(other in given for other in self._unit_setters(role)):
                given.setdefault(name, "1")
        sides = {}
        for name, role in roles.items():
            if (text := given.get(name, role.formula)) is not None:
                is_main = role.formula == SAME_FORMULA
                implied = (bool(self.coords), self.groups, bool(self.nugget)) if is_main else ()
                label = f"formulas: {name}" if name in given else "formula"
                sides[name] = RightSide.parse(
                    self._halves[1] if text == SAME_FORMULA else text, label, *implied
                )
        return sides

    @property
    def calls(self) -> list[Call]:
        """Every term but the fixed effects and offsets, whether a formula or an option asks for it."""
        return list({str(call): call for side in self.sides.values() for call in side.calls}.values())

    @property
    def needs(self) -> dict[str, Call]:
        """The options that must be given by the time of the fit, and a term that needs each."""
        return {name: call for call in self.calls[::-1] for name in term_for(call).needs}

    @property
    def key_column(self) -> str | None:
        """The column of labels that the family reads: that of the sites or of the sources."""
        return getattr(self, self.likelihood.key) if self.likelihood.key else None

    @property
    def flag_columns(self) -> list[str]:
        """The columns that say which rows are censored."""
        names = [name for name in (self.left_censored, self.right_censored) if name]
        return names + (syntax.columns_in(self.event) if self.event else [])

    @property
    def area_column(self) -> str:
        """The column that names the areas of `areas(id)`, by which polygons are matched to rows."""
        keys = graph_keys(self.calls)
        if len(keys) != 1 or len(names := syntax.columns_in(keys[0])) != 1:
            raise ValueError("polygons need one term such as areas(id) in the formula, to name their column")
        return names[0]

    def offsets(self, name: str, available: Iterable[str]) -> list[str]:
        """The expression of each offset of one predictor. `available` settles if an odd one is a column."""
        main = RightSide.parse(self._halves[1], "formula").offsets
        texts = self.sides[name].offsets if name in dict(self.formulas) or name not in self._mains else []
        if not self.likelihood.roles[name].takes_offset:
            return texts
        texts = [*main, *(text for text in texts if text not in main)]
        if self.offset:
            is_column = self.offset in available or not re.search(r"[`()+*/]| - ", self.offset)
            texts.append(syntax.quoted(self.offset) if is_column else self.offset)
        return texts

    def predictor_roles(self, name: str, available: Sequence[str]) -> list[tuple[str, list[str]]]:
        """Each piece of one linear predictor, and the columns that it names."""
        with blaming("offset"):
            offsets = [column for text in self.offsets(name, available) for column in syntax.columns_in(text)]
        side = self.sides[name]
        is_spatial = name in self._mains or any("coords" in term_for(call).needs for call in side.calls)
        return [
            (f"formulas: {name}" if name in dict(self.formulas) else "formula", side.columns),
            ("coords", list(self.coords or ()) if is_spatial else []),
            ("offset", offsets),
            ("groups", list(self.groups) if name in self._mains else []),
            *((str(call), term_for(call).check(call)) for call in side.calls),
        ]

    def roles(self, available: Iterable[str]) -> list[tuple[str, list[str]]]:
        """Each part of the description, and the columns that it names."""
        available = list(available)
        pieces = [piece for name in self.sides for piece in self.predictor_roles(name, available)]
        options = ("trials", "weights", "site", "source")
        return [
            ("response", syntax.columns_in(self.response) if self.response else []),
            *(piece for k, piece in enumerate(pieces) if piece not in pieces[:k]),
            *((option, [name]) for option in options if (name := getattr(self, option))),
            ("censoring", self.flag_columns),
        ]

    @property
    def _halves(self) -> tuple[str, str]:
        with blaming("formula"):
            return split(self.formula)

    @property
    def _mains(self) -> list[str]:
        return [name for name, role in self.likelihood.roles.items() if role.formula == SAME_FORMULA]

    def _unit_setters(self, role: Role) -> list[str]:
        assert role.parameter is not None
        parameters = role.component.family.parameters
        return [parameters[site].row for site in role.parameter.unit_needs if site in parameters]

    def _graph(self) -> Any:
        if has_geometry(shapes := with_wkt(self.neighbours)):
            with blaming("neighbours"):
                return polygons.neighbours(shapes, self.area_column)
        if not isinstance(self.neighbours, pd.DataFrame) and hasattr(self.neighbours, "neighbors"):
            return dict(self.neighbours.neighbors)
        return self.neighbours

    def _check_options(self) -> None:
        likelihood = self.likelihood
        if not likelihood.has_trials and self.trials is not None:
            raise ValueError(f"trials apply to the binomial family only, not to {likelihood.name}")
        if self.coord_kind not in _COORD_KINDS:
            raise ValueError(f"coord_kind must be one of {', '.join(_COORD_KINDS)}, not {self.coord_kind!r}")
        for option in ("offset", "trials", "weights", "site", "source", "left_censored", "right_censored"):
            if (value := getattr(self, option)) is not None and not (isinstance(value, str) and value):
                raise ValueError(f"{option} must be the name of a column, not {value!r:.40}")
        uses = {"site": "the occupancy family", "source": "a family given as {value of source: family}"}
        for option, use in uses.items():
            if getattr(self, option) is None and likelihood.key == option:
                raise ValueError(
                    f"{use} needs the option {option}, the column that names each row's {option}"
                )
            if getattr(self, option) is not None and likelihood.key != option:
                raise ValueError(f"{option} applies only to {use}, not to {likelihood.name}")
        if self.nugget not in (True, False):
            raise ValueError(f"nugget must be True or False, not {self.nugget!r}")
        check_settings(self.rank, self.range, self.smoothness)


def _names(option: str, value: Any) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(f"{option} must be the names of different columns, not {value!r:.60}")
    return names


def _classes(value: Any, family: Any) -> tuple[str, ...]:
    if family != "ordinal":
        raise ValueError("classes apply to the ordinal family only")
    is_listed = isinstance(value, Iterable) and not isinstance(value, str | set | frozenset)
    names = tuple(map(columns.label, value)) if is_listed else ()
    if not 2 <= len(set(names)) == len(names) <= MOST_CLASSES:
        raise ValueError(
            f"classes must list 2 to {MOST_CLASSES} different classes from the lowest, not {value!r:.80}"
        )
    return names


def _pairs(option: str, value: Any, meaning: str) -> tuple[tuple[str, Any], ...]:
    try:
        by_name: Mapping[Any, Any] = dict(value or ())
    except (TypeError, ValueError):
        raise ValueError(f"{option} must map {meaning}, not {value!r:.60}") from None
    return tuple((columns.label(name), item) for name, item in by_name.items())
