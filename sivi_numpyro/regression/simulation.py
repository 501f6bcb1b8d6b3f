"""Responses from a model that has not been fitted: its own terms, with draws from their priors."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro import handlers

from sivi_numpyro.families.likelihood import Component
from sivi_numpyro.families.units import Units
from sivi_numpyro.formula import columns, syntax
from sivi_numpyro.regression import prediction
from sivi_numpyro.regression.new_rows import NewRows
from sivi_numpyro.regression.observations import Observations
from sivi_numpyro.regression.options import Options
from sivi_numpyro.regression.outcome import Outcome
from sivi_numpyro.regression.predictor import Predictor
from sivi_numpyro.regression.preparation import learn, parameter_units, prepare, require_parameters
from sivi_numpyro.regression.term_sum import TermSum, own_draws
from sivi_numpyro.terms.effect import Draws
from sivi_numpyro.terms.fixed import Fixed
from sivi_numpyro.terms.priors import Known, require_within
from sivi_numpyro.validation import FitWarning, require_count

# Prediction works on many draws at a time, and the terms' summaries need more than one.
_FEWEST_DRAWS = 8


def from_priors(
    spec: Options, frame: pd.DataFrame, values: Mapping[str, float], num_draws: int, scale: str, seed: int
) -> np.ndarray:
    """See `SpatialGLMM.simulate`."""
    prediction.require_room(require_count("num_draws", num_draws), len(frame))
    if not isinstance(values, Mapping | pd.Series):
        raise ValueError(f"values must map rows of the summary to numbers, not {values!r:.60}")
    for name, value in values.items():
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise ValueError(f"values: {name} must be a finite number, not {value!r:.40}")
    known: dict[str, Any] = {name: Known(float(value)) for name, value in values.items()}
    roles = [role for role in spec.roles(list(frame.columns)) if role[0] not in ("response", "weights")]
    table = columns.select(frame, roles).dropna()
    if len(table) == 0:
        raise ValueError("the table has no complete rows")

    units, count = _units(spec, frame), max(num_draws, _FEWEST_DRAWS)
    sums = {
        name: learn(spec, name, table, table, units[name], integrates=True, known=known) for name in units
    }
    keys = jax.random.split(jax.random.key(require_count("seed", seed, least=0)), (len(sums), 2))
    predictors = []
    for (name, one), (of_terms, of_family) in zip(sums.items(), keys, strict=True):
        role = spec.likelihood.roles[name]
        family = [] if role.site else _parameters(spec, role.component, one, units[name], of_family, count)
        predictors.append(Predictor(name, one.effects(_coefficients(one, of_terms, count)), family))
    require_parameters("values", known, sums)
    require_parameters("priors", dict(spec.priors), sums)
    new = NewRows(Outcome(spec, predictors, scale), frame, seed=seed)
    draws = prediction.all_draws(new, np.arange(num_draws))
    new.warn(stacklevel=3)
    return draws


def _units(spec: Options, frame: pd.DataFrame) -> dict[str, Units]:
    """Those in which each linear predictor has its default priors."""
    response = syntax.columns_in(spec.response)
    if all(name in frame and frame[name].nunique() > 1 for name in response):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            seen = Observations.of(spec, frame)
            parts = prepare(spec, seen, seen.table, padded=False)
        found = {name: one.units for part in parts for name, (_, one, _) in part.predictors.items()}
        return {name: found[name] for name in spec.sides}
    plain, roles = Units(1.0, 0.0, 1.0), spec.likelihood.roles
    return {name: parameter_units(roles[name], plain) if roles[name].site else plain for name in spec.sides}


def _coefficients(terms: TermSum, key: jax.Array, count: int) -> dict[str, np.ndarray]:
    """Draws (count, ...) of the sites of one linear predictor."""
    fixed = terms.terms[0]
    assert isinstance(fixed, Fixed)

    def one(key: jax.Array) -> dict[str, Any]:
        trace = handlers.trace(handlers.seed(terms.sample, key)).get_trace()
        # A factor is an observed site with no value.
        return {site: own["value"] for site, own in trace.items() if not own.get("is_observed")}

    key, *keys = jax.random.split(key, 1 + len(fixed.given))
    run = jax.jit(lambda keys: jax.lax.map(one, keys, batch_size=min(count, 50)))
    draws = own_draws(run(jax.random.split(key, count)), "")
    if fixed.given:
        # The user's priors for coefficients are a factor in the model, which forward sampling ignores.
        values = [_draw(prior, own, count) for prior, own in zip(fixed.given.values(), keys, strict=True)]
        draws[fixed.site] = fixed.given_values(draws[fixed.site], np.column_stack(values))
    return draws


def _parameters(
    spec: Options, component: Component, main: TermSum, units: Units, key: jax.Array, count: int
) -> list[Draws]:
    """The family's parameters that have no formula, in the user's units."""
    family, sites, given = component.family, {}, {}
    parameters = {site: one for site, one in family.parameters.items() if one.row not in spec.sides}
    for k, (site, one) in enumerate(parameters.items()):
        prior = main.training.claim(one.row)
        sites[site] = _draw(prior or one.formula_prior, jax.random.fold_in(key, k), count)
        if prior is not None:
            require_within(one.row, prior, *one.to_label(np.array(one.bounds, float)))
            # An sd of zero has no log, and a tiny one simulates the same.
            sites[site] = given[site] = one.from_label(np.maximum(sites[site], 1e-30))
    sites = units.restore(family, sites) | given
    return [Draws(one.label, one.to_label(sites[site]), rows=[one.row]) for site, one in parameters.items()]


def _draw(prior: Any, key: jax.Array, count: int) -> np.ndarray:
    # A known value keeps its double precision.
    return np.asarray(
        np.full(count, prior.v) if isinstance(prior, Known) else prior.sample(key, (count,)), float
    )
