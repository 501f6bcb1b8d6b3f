"""Responses from a model that has not been fitted: its own terms, with draws from their priors."""

import math
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro import handlers

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.likelihood import Role
from sivi_numpyro.families.units import Units
from sivi_numpyro.formula import syntax
from sivi_numpyro.regression import rows
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.building.preparation import learn, parameter_units, prepare, require_parameters
from sivi_numpyro.regression.building.term_sum import TermSum, own_draws
from sivi_numpyro.regression.options import Spec
from sivi_numpyro.regression.predicting import prediction
from sivi_numpyro.regression.predicting.new_rows import NewRows
from sivi_numpyro.regression.predicting.outcome import Outcome
from sivi_numpyro.regression.predicting.predictor import Predictor
from sivi_numpyro.spatial.summaries import CHUNK_ROWS
from sivi_numpyro.terms.effect import Draws
from sivi_numpyro.terms.fixed import Fixed
from sivi_numpyro.terms.priors import Known, require_within
from sivi_numpyro.validation import FitWarning, require_count

# Prediction works on many draws at a time, and the terms' summaries need more than one.
_FEWEST_DRAWS = 8
# Each draw costs a whole chunk of rows, so draws of a few rows would take far longer than their size says.
_MOST_DRAWS = 10**6
# A batch of draws holds about this many coefficients and predictions: 128 MB.
_CELLS_AT_ONCE = 2**24


def in_batches(batch: Callable[[int], NewRows], num_draws: int, size: int, num_rows: int) -> np.ndarray:
    """Responses (num_draws, num_rows), at most `size` at a time.

    `batch(start)` gives the rows under a model of `size` draws, for the responses from `start` on.
    """
    if require_count("num_draws", num_draws) > _MOST_DRAWS:
        raise ValueError(f"num_draws is {num_draws:,}; the limit is {_MOST_DRAWS:,}")
    prediction.require_room(num_draws, num_rows)
    draws = np.empty((num_draws, num_rows))
    for start in range(0, num_draws, size):
        count = min(size, num_draws - start)
        new = batch(start)
        draws[start : start + count] = prediction.all_draws(new, np.arange(count) * size // count)
    new.warn()
    return draws


def from_priors(
    spec: Spec, frame: pd.DataFrame, values: Mapping[str, float], num_draws: int, scale: str, seed: int
) -> np.ndarray:
    """See `SpatialGLMM.simulate`."""
    if not isinstance(values, Mapping | pd.Series):
        raise ValueError(f"values must map rows of the summary to numbers, not {values!r:.60}")
    for name, value in values.items():
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise ValueError(f"values: {name} must be a finite number, not {value!r:.40}")
    known: dict[str, Any] = {name: Known(float(value)) for name, value in values.items()}
    roles = spec.roles(list(frame.columns))
    roles = [role for role in roles if role[0] not in ("response", "weights", "censoring")]
    table = rows.select(spec, frame, roles).dropna()
    if len(table) == 0:
        raise ValueError("the table has no complete rows")

    units = _units(spec, frame)
    sums = {
        name: learn(spec, name, table, table, units[name], integrates=True, known=known) for name in units
    }
    given = {name: _given_priors(spec, spec.likelihood.roles[name], one) for name, one in sums.items()}
    require_parameters("values", known, sums)
    require_parameters("priors", dict(spec.priors), sums)
    width = sum(math.prod(block.shape) for one in sums.values() for block in one.blocks)
    size = max(
        min(_CELLS_AT_ONCE // (width + CHUNK_ROWS), require_count("num_draws", num_draws)), _FEWEST_DRAWS
    )
    samplers = {name: _sampler(one, size) for name, one in sums.items()}

    def batch(start: int) -> NewRows:
        own_seed = require_count("seed", seed, least=0) if start == 0 else later_seed(seed, start)
        keys, predictors = jax.random.split(jax.random.key(own_seed), (len(sums), 2)), []
        for (name, one), (of_terms, of_family) in zip(sums.items(), keys, strict=True):
            family = spec.likelihood.roles[name].component.family
            parameters = _parameters(family, given[name], units[name], of_family, size)
            predictors.append(Predictor(name, one.effects(samplers[name](of_terms)), parameters))
        return NewRows(Outcome(spec, predictors, scale), frame, seed=own_seed)

    return in_batches(batch, num_draws, size, len(frame))


def later_seed(seed: int, start: int) -> int:
    """That of the batch of draws from `start` on."""
    return int(np.random.default_rng([require_count("seed", seed, least=0), start]).integers(2**31))


def _units(spec: Spec, frame: pd.DataFrame) -> dict[str, Units]:
    """Those in which each linear predictor has its default priors."""
    response = syntax.columns_in(spec.response)
    has_flags = all(name in frame for name in spec.flag_columns)
    if has_flags and all(name in frame and frame[name].nunique() > 1 for name in response):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            seen = Observations.of(spec, frame)
            parts = prepare(spec, seen, seen.table, padded=False)
        found = {name: one.units for part in parts for name, (_, one, _) in part.predictors.items()}
        return {name: found[name] for name in spec.sides}
    plain, roles = Units(1.0, 0.0, 1.0), spec.likelihood.roles
    return {name: parameter_units(roles[name], plain) if roles[name].site else plain for name in spec.sides}


def _sampler(terms: TermSum, count: int) -> Callable[[jax.Array], dict[str, np.ndarray]]:
    """What makes draws (count, ...) of the sites of one linear predictor from a key."""
    fixed = terms.terms[0]
    assert isinstance(fixed, Fixed)

    def one(key: jax.Array) -> dict[str, Any]:
        trace = handlers.trace(handlers.seed(terms.sample, key)).get_trace()
        # A factor is an observed site with no value.
        return {site: own["value"] for site, own in trace.items() if not own.get("is_observed")}

    # A map in batches cannot put an empty site together again, such as the beta of `z ~ 0 + field()`.
    run = jax.jit(lambda keys: jax.lax.map(jax.vmap(one), keys))
    batches = -(-count // 50)

    def sample(key: jax.Array) -> dict[str, np.ndarray]:
        key, *keys = jax.random.split(key, 1 + len(fixed.given))
        sites = run(jax.random.split(key, (batches, -(-count // batches))))
        draws = own_draws({site: np.concatenate(np.asarray(own))[:count] for site, own in sites.items()}, "")
        if fixed.given:
            # The user's priors for coefficients are a factor in the model, which forward sampling ignores.
            values = [_draw(prior, own, count) for prior, own in zip(fixed.given.values(), keys, strict=True)]
            draws[fixed.site] = fixed.given_values(draws[fixed.site], np.column_stack(values))
        return draws

    return sample


def _given_priors(spec: Spec, role: Role, terms: TermSum) -> dict[str, Any]:
    """For a main predictor, the user's prior or None for each parameter of its family that has no formula."""
    priors = {}
    for site, one in role.component.family.parameters.items():
        if role.site is None and one.row not in spec.sides:
            priors[site] = terms.training.claim(one.row)
            if priors[site] is not None:
                require_within(one.row, priors[site], *one.to_label(np.array(one.bounds, float)))
    return priors


def _parameters(
    family: Family, priors: dict[str, Any], units: Units, key: jax.Array, count: int
) -> list[Draws]:
    """Draws (count,) of the parameters that `priors` names, in the user's units."""
    parameters, sites, given = {site: family.parameters[site] for site in priors}, {}, {}
    for k, (site, one) in enumerate(parameters.items()):
        sites[site] = _draw(priors[site] or one.formula_prior, jax.random.fold_in(key, k), count)
        if priors[site] is not None:
            # An sd of zero has no log, and a tiny one simulates the same.
            sites[site] = given[site] = one.from_label(np.where(sites[site] == 0, 1e-30, sites[site]))
    sites = units.restore(family, sites) | given
    return [Draws(one.label, one.to_label(sites[site]), rows=[one.row]) for site, one in parameters.items()]


def _draw(prior: Any, key: jax.Array, count: int) -> np.ndarray:
    # A known value keeps its double precision.
    return np.asarray(
        np.full(count, prior.v) if isinstance(prior, Known) else prior.sample(key, (count,)), float
    )
