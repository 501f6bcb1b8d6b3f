"""From complete rows to terms, a model and its arguments."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from sivi_numpyro.families.base import StandIn
from sivi_numpyro.families.likelihood import Component, Role
from sivi_numpyro.families.real import Normal
from sivi_numpyro.families.units import Units
from sivi_numpyro.formula import columns
from sivi_numpyro.formula.coordinates import Coords
from sivi_numpyro.formula.design import Design
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.regression.building.model import RegressionModel, SideBySide
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.building.term_sum import TermSum
from sivi_numpyro.regression.checking import checks
from sivi_numpyro.regression.options import Spec
from sivi_numpyro.regression.predicting.predictor import in_part
from sivi_numpyro.terms.base import Term, Training
from sivi_numpyro.terms.fixed import Fixed, Offset
from sivi_numpyro.terms.priors import prior_from_text
from sivi_numpyro.terms.table import term_for
from sivi_numpyro.validation import FitWarning, blaming, warn

ModelCall = tuple[Callable[..., None], tuple[Any, ...], dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Prepared:
    """One component of the likelihood, ready to be fitted.

    Attributes:
        predictors: Its linear predictors, and what stood in for each one's response, by their roles.
        separation: Each message on separated rows, and whether those are of a probability.
    """

    component: Component
    observations: Observations
    predictors: dict[str, tuple[Role, TermSum, StandIn | None]]
    separation: list[tuple[str, bool]]
    model: RegressionModel
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


def prepare(
    spec: Spec, observations: Observations, reference: pd.DataFrame, *, padded: bool
) -> list[Prepared]:
    """Learn the terms of each linear predictor. `reference` and `padded` are as in `Training`."""
    if len(spec.likelihood.components) > 1 and observations.y.all():
        raise ValueError(
            f"the response {observations.name} is never zero, so it needs no family of two parts"
        )
    parts = [
        _prepare(spec, one, observations.of_component(one), reference, padded)
        for one in spec.likelihood.components
    ]
    sums = {name: one[1] for part in parts for name, one in part.predictors.items()}
    require_parameters("priors", dict(spec.priors), sums)
    return parts


def require_parameters(option: str, given: Iterable[str], predictors: dict[str, TermSum]) -> None:
    names = [in_part(part, name) for part, one in predictors.items() for name in one.training.names]
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{option}: {unknown[0]!r} is not a parameter; they are {columns.listed(names, 40)}")


def model_call(parts: Sequence[Prepared]) -> ModelCall:
    """The NumPyro model of all parts together, with its arguments."""
    if len(parts) == 1:
        return parts[0].model, parts[0].args, parts[0].kwargs
    by_name = {part.component.name: part for part in parts}
    arguments = {name: (part.args, part.kwargs) for name, part in by_name.items()}
    return SideBySide({name: part.model for name, part in by_name.items()}), (), arguments


@contextmanager
def warnings_from(part: str) -> Iterator[None]:
    """Start each `FitWarning` with the name of the part that raised it."""
    if not part:
        yield
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        yield
    for one in caught:
        warn(in_part(part if issubclass(one.category, FitWarning) else "", str(one.message)), one.category)


def learn(
    spec: Spec,
    name: str,
    table: pd.DataFrame,
    reference: pd.DataFrame,
    response: StandIn | Units,
    *,
    trials: Any = 1.0,
    weights: Any = 1.0,
    padded: bool = False,
    integrates: bool = False,
    known: Mapping[str, Distribution] | None = None,
) -> TermSum:
    """Learn the terms of the linear predictor `name` from the complete rows of `table`.

    Args:
        response: Sets the predictor's units and guides its coordinates. Without one, the units are given.
        known: Priors, by row of the summary, that replace those of `spec`.
    """
    side, zeros = spec.sides[name], np.zeros(len(table))
    # One row bounds a level of a real response. Narrow priors on many levels would then only hold down the sd
    # of a field, whose mean they share.
    is_real = isinstance(response, StandIn) and response.is_exact and response.family.link == "identity"
    with blaming(in_part(name, "formula")):
        fixed = Fixed(Design.learn(side.products, reference), table, not is_real or bool(spec.flag_columns))
    with blaming(in_part(name, "offset")):
        texts = spec.offsets(name, list(reference.columns))
        offsets = [Offset(name="offset", values=Expression.learn(text, reference)) for text in texts]
        offset = sum((one.values.finite_numbers(table) for one in offsets), start=zeros)
    trials, weights, has_constant = trials + zeros, weights + zeros, fixed.orthogonal.constant is not None
    if isinstance(response, Units):
        family: Any = Normal()
        units, y, standard = Units(1.0, response.level if has_constant else 0.0, response.link), zeros, zeros
    else:
        family, weights = response.family, weights * response.weights
        checks.require_plausible_offset(family, offset)
        units = Units.of(family, response.y, offset, trials, weights, has_constant)
        y, standard = units.standardise(family, response.y, offset)

    prefix = in_part(name, "")
    given = {row: prior_from_text(text) for row, text in spec.priors} | dict(known or {})
    priors = {row.removeprefix(prefix): prior for row, prior in given.items() if row.startswith(prefix)}
    fixed.settle(units, priors)
    training = Training(
        table=table,
        reference=reference,
        family=family,
        y=y,
        offset=standard,
        trials=trials,
        weights=weights,
        X=fixed.design,
        unit=units.link,
        coordinates=Coords.learn(spec.coords, spec.coord_kind, reference) if spec.coords else None,
        options=spec.stated,
        priors=priors,
        names=list(fixed.names),
        padded=padded,
        calls=side.calls,
        integrates=integrates,
    )
    terms: list[Term] = [fixed]
    written = ["formula"]
    for call in side.calls:
        with blaming(in_part(name, str(call))):
            for term in term_for(call).learn(call, training):
                terms.append(term)
                written.append(str(call))
    for k, text in enumerate(written):
        with blaming(in_part(name, text)):
            terms[k] = terms[k].revised(terms, training)
    return TermSum(terms, training, units, offsets, offset)


def _prepare(
    spec: Spec, component: Component, seen: Observations, reference: pd.DataFrame, padded: bool
) -> Prepared:
    family, roles = component.family, spec.likelihood.roles
    seen.require_variation(spec, family.has_trials)
    predictors: dict[str, tuple[Role, TermSum, StandIn | None]] = {}
    arguments, separation = {}, []
    # The main predictor comes first, since it sets the response's unit.
    for role in sorted((roles[name] for name in spec.sides), key=lambda role: role.site is not None):
        if role.component is not component:
            continue
        stand_in = family.stand_in(role.site, seen.y, seen.key)
        own = seen if stand_in is None or stand_in.rows is None else seen.take(stand_in.rows)
        response = stand_in or parameter_units(role, predictors[component.name][1].units)
        options: dict[str, Any] = {"padded": padded, "integrates": family.integrates and role.site is None}
        options |= {"trials": own.trials, "weights": own.weights}
        with warnings_from(role.name):
            one = learn(spec, role.name, own.table, reference, response, **options)
        predictors[role.name] = role, one, stand_in
        arguments[role.site] = one.designs, one.offset + (one.units.level if role.site else 0)
        of_row, fixed = stand_in.of_row if stand_in else None, one.terms[0]
        if of_row is not None:
            arguments[role.site] = jax.tree.map(itemgetter(of_row), arguments[role.site])
        assert isinstance(fixed, Fixed)
        pull = family.pull(role.site, seen.y, seen.trials, seen.key)
        pull = np.where(seen.side, 0 if role.site else seen.side, pull)
        if found := checks.separation(family, seen, pull, fixed, of_row):
            separation.append((in_part(role.name, found[0]), found[1]))

    main, (designs, offset) = predictors[component.name][1], arguments.pop(None)
    y, offset = main.units.standardise(family, seen.y, offset)
    data: dict[str, Any] = {"y": y, "offset": offset, "trials": seen.trials, "weights": seen.weights}
    family, key = seen.likelihood_of(family)
    if key is not None:
        data["key"] = key
    if arguments:
        data["formulas"] = arguments
    formulas = {role.site: one for role, one, _ in predictors.values() if role.site}
    model = RegressionModel(family, main, formulas, seen.weights, seen.key)
    return Prepared(component, seen, predictors, separation, model, designs, data)


def parameter_units(role: Role, main: Units) -> Units:
    """A parameter's linear predictor is centred on its typical value for a response of this size."""
    family = role.component.family
    typical = main.restore(family, {site: one.typical for site, one in family.parameters.items()})
    assert role.parameter is not None and role.site is not None
    return Units(1.0, float(role.parameter.to_link(typical[role.site])), 1.0)
