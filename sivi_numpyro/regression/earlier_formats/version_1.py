"""Reading files of format version 1, which had fixed effects, an offset, one field, groups and a nugget."""

import ast
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from sivi_numpyro.families.table import get_family
from sivi_numpyro.formula import columns, syntax
from sivi_numpyro.formula.coordinates import Coords
from sivi_numpyro.formula.design import Design
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import parse_side
from sivi_numpyro.regression.earlier_formats.patch import Taker
from sivi_numpyro.regression.earlier_formats.version_2 import patched
from sivi_numpyro.regression.predicting.predictor import Predictor
from sivi_numpyro.regression.storage import GROUP, from_plain
from sivi_numpyro.spatial.bases.eigenbasis import Kriging
from sivi_numpyro.terms.effect import Draws, Effect
from sivi_numpyro.terms.fields.field_effect import FieldEffect
from sivi_numpyro.terms.fields.nugget import NuggetEffect
from sivi_numpyro.terms.fields.surface import Kriged
from sivi_numpyro.terms.fixed import FixedEffect, Offset
from sivi_numpyro.terms.grouped.grouping import Grouping
from sivi_numpyro.terms.grouped.groups import GroupEffect


def read_predictors(description: dict[str, Any], array: Callable[[str], np.ndarray]) -> list[Predictor]:
    """The one predictor of such a file. `array` reads an array from its path."""

    def scalar(variable: str, name: str = "") -> Draws:
        return Draws(variable, array(f"posterior/{variable}"), rows=[name or variable])

    encoding, terms, family = description["encoding"], description["terms"], description["spec"]["family"]
    coordinates, field = Coords(**encoding["coordinates"]), description["field"]
    landmarks, projection, centre = (
        array(f"{GROUP}/{name}") for name in ("landmarks", "projection", "centre")
    )
    kriging = Kriging(landmarks, projection, **description["kriging"])
    extent, share, stretch = field["extent"], field["training_share"], np.eye(len(centre))
    range_, sd = scalar("range"), scalar("field_sd")
    surface = Kriged(coordinates, centre, extent, stretch, kriging, share, range_, sd, [])
    beta = Draws("beta", array("posterior/beta"), {"term": terms}, terms)
    weights = Draws("field_weight", array("posterior/field_weight"), {"basis_function": None})
    effects: list[Effect] = [
        FixedEffect(name="formula", design=_design(encoding["covariates"]), beta=beta),
        FieldEffect(name="field()", surface=surface, weights=weights),
    ]
    if encoding["offset"]:
        effects += [Offset(name="offset", values=one) for one in _design(encoding["offset"]).factors]
    for k, (name, levels) in enumerate(description["group_levels"].items()):
        grouping = Grouping([Expression(syntax.quoted(name), levels=levels)], np.arange(len(levels))[:, None])
        values = Draws(f"group_effect_{k}", array(f"posterior/group_effect_{k}"), {f"level_{k}": levels})
        sd = scalar(f"group_sd_{k}", f"sd({name})")
        term = f"(1 | {syntax.quoted(name)})"
        effects.append(GroupEffect(name=term, grouping=grouping, scalars=[sd], effects=values))
    if "nugget_sd" in description["draws"]:
        sd = scalar("nugget_sd")
        effects.append(NuggetEffect(name="nugget()", coordinates=coordinates, extent=extent, sd=sd))
    parameters = [scalar(one.label) for one in get_family(family).parameters.values()]
    return [patched(Predictor("", effects, parameters), family, [Taker("nugget()", "row")], {})]


def _design(stored: dict[str, Any]) -> Design:
    products, states = parse_side(stored["terms"]).products, from_plain(stored["state"])
    factors = []
    for text in dict.fromkeys(text for product in products for text in product if syntax.columns_in(text)):
        calls = [node for node in ast.walk(syntax.parse(text)) if isinstance(node, ast.Call)]
        learnt = [ast.unparse(call) for call in calls if ast.unparse(call.func) in syntax.LEARNT]
        state = {key: found for key in learnt if (found := _state(key, states)) is not None}
        units = {name: "number" for name in syntax.columns_in(text) if name not in stored["factors"]}
        levels = stored["categories"].get(Expression(text).name)
        factors.append(Expression(text, units, {}, state, levels and list(map(columns.label, levels))))
    return Design(products, factors, stored["names"])


def _state(call: str, states: dict[str, Any]) -> Any:
    """A transform's state, which was stored under its text with each odd name made an identifier.

    An identifier that was already taken got ten random letters after it.
    """
    pieces = call.split("`")
    for suffix in ("(_[a-z]{10})", "(_[a-z]{10})?"):
        names = [re.sub(r"^(?=\d)|\W", "_", name) + suffix for name in pieces[1::2]]
        pattern = "".join(
            re.escape(text) + name for text, name in zip(pieces[::2], [*names, ""], strict=True)
        )
        for key, state in states.items():
            if re.fullmatch(pattern, key):
                return state
    return None
