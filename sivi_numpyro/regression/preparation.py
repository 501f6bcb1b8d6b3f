"""From complete rows to terms, a model and its arguments."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from sivi_numpyro.families.units import Units
from sivi_numpyro.formula import columns
from sivi_numpyro.formula.coordinates import Coordinates
from sivi_numpyro.formula.design import Design
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.regression import checks
from sivi_numpyro.regression.model import RegressionModel, TwoPartModel
from sivi_numpyro.regression.observations import Observations
from sivi_numpyro.regression.options import Options, blaming
from sivi_numpyro.terms.base import Term, Training
from sivi_numpyro.terms.fixed import Fixed, Offset
from sivi_numpyro.terms.priors import prior_from_text
from sivi_numpyro.terms.table import term_for
from sivi_numpyro.validation import FitWarning, float_dtype

ModelCall = tuple[Callable[..., None], tuple[Any, ...], dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Prepared:
    """One linear predictor, ready to be fitted. `part` names it in a two-part family, and is else empty."""

    part: str
    observations: Observations
    training: Training
    units: Units
    offsets: list[Offset]
    separation: list[str]
    model: RegressionModel
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


def prepare(
    spec: Options, observations: Observations, reference: pd.DataFrame, *, padded: bool
) -> list[Prepared]:
    """Learn the terms of each linear predictor. `reference` and `padded` are as in `Training`."""
    parts = []
    for part in spec.families:
        with warnings_from(part):
            parts.append(_prepare_part(spec, part, observations.of_part(part), reference, padded))
    names = [in_part(one.part, name) for one in parts for name in one.training.names]
    if unknown := [name for name, _ in spec.priors if name not in names]:
        raise ValueError(f"priors: {unknown[0]!r} is not a parameter; they are {columns.listed(names, 40)}")
    return parts


def model_call(parts: Sequence[Prepared]) -> ModelCall:
    """The NumPyro model of all parts together, with its arguments."""
    if len(parts) == 1:
        return parts[0].model, parts[0].args, parts[0].kwargs
    return TwoPartModel({p.part: p.model for p in parts}), (), {p.part: (p.args, p.kwargs) for p in parts}


def in_part(part: str, name: str) -> str:
    """A row of the summary, or a message, that belongs to one part."""
    return f"{part}: {name}" if part else name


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
        message = in_part(part * issubclass(one.category, FitWarning), str(one.message))
        warnings.warn(message, one.category, stacklevel=5)


def _prepare_part(
    spec: Options, part: str, seen: Observations, reference: pd.DataFrame, padded: bool
) -> Prepared:
    family, table = spec.families[part], seen.table
    seen.require_variation(family.has_trials)
    with blaming("formula"):
        fixed = Fixed(Design.learn(spec.side.products, reference), table)
    # An offset scales the amount that is found, and not the chance of finding any.
    texts = [] if part == "presence" else spec.offsets(list(reference.columns))
    with blaming("offset"):
        offsets = [Offset(name="offset", values=Expression.learn(text, reference)) for text in texts]
        offset = sum((one.values.finite_numbers(table) for one in offsets), start=np.zeros(len(table)))
    checks.require_plausible_offset(family, offset)
    units = Units.of(family, seen.y, offset, seen.trials, seen.weights, fixed.whitening.constant is not None)
    y, offset = units.standardise(family, seen.y, offset)

    prefix = in_part(part, "")
    priors = {
        name.removeprefix(prefix): prior_from_text(text)
        for name, text in spec.priors
        if name.startswith(prefix)
    }
    fixed.settle(units, priors)
    data: dict[str, Any] = {"y": y, "offset": offset, "trials": seen.trials, "weights": seen.weights}
    training = Training(
        table=table,
        reference=reference,
        family=family,
        X=fixed.design,
        unit=units.link,
        coordinates=Coordinates.learn(spec.coords, spec.coord_kind, reference) if spec.coords else None,
        options=vars(spec),
        priors=priors,
        names=list(fixed.names),
        padded=padded,
        calls=spec.calls,
        **data,
    )
    terms: list[Term] = [fixed]
    written = ["formula"]
    for call in spec.calls:
        with blaming(in_part(part, str(call))):
            terms += term_for(call).learn(call, training)
        written += [str(call)] * (len(terms) - len(written))
    for k, name in enumerate(written):
        with blaming(in_part(part, name)):
            terms[k] = terms[k].revised(terms, training)
    separation = checks.separation(
        family, fixed.design, seen.y, seen.trials, fixed.term_sizes, fixed.formula.names
    )
    designs = jax.tree.map(_for_device, tuple(block.design for term in terms for block in term.blocks))
    model = RegressionModel(terms, training, units)
    return Prepared(part, seen, training, units, offsets, separation, model, designs, data)


def _for_device(array: np.ndarray) -> np.ndarray:
    return array.astype(float_dtype() if array.dtype.kind == "f" else np.int32, copy=False)
