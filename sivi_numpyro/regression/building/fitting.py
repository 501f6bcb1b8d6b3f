"""Fitting: from a prepared model to draws, their checks, and effects in the user's units."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import pandas as pd

from sivi_numpyro.inference.fit import fit as fit_model
from sivi_numpyro.inference.posterior import Posterior, describe_stages
from sivi_numpyro.regression.building import censoring
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.building.padding import padded
from sivi_numpyro.regression.building.preparation import Prepared, model_call, prepare, warnings_from
from sivi_numpyro.regression.building.term_sum import TermSum, own_draws
from sivi_numpyro.regression.checking import checks
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.options import Spec
from sivi_numpyro.regression.predicting import row_noise
from sivi_numpyro.regression.predicting.predictor import Predictor, in_part
from sivi_numpyro.terms.base import TermBlock, Training
from sivi_numpyro.terms.effect import Draws
from sivi_numpyro.terms.matrices import Noise, multiply_draws
from sivi_numpyro.validation import FitWarning, require_count

# By the name of a linear predictor, and then of a site.
_Draws = dict[str, dict[str, np.ndarray]]


def fit(spec: Spec, seen: Observations, reference: pd.DataFrame, *, seed: int, **options: Any) -> FittedGLMM:
    """Draw from the posterior with the `options` of `sivi_numpyro.fit`, and check the result.

    `reference` is as in `Training`.
    """
    key = jax.random.key(require_count("seed", seed, least=0))
    parts = prepare(spec, seen, reference, padded=True)
    posteriors, problems, notes, routes = [], [], censoring.describe(seen.side), []
    predictors: dict[str, Predictor] = {}
    for k, prepared in enumerate(parts):
        part = prepared.component.name if len(parts) > 1 else ""
        with warnings_from(part):
            posterior = _posterior(jax.random.fold_in(key, k) if k else key, prepared, options)
        draws = _by_predictor(prepared, posterior)
        # A region without a single count is ordinary survey data, and leaves the rest of the fit sound.
        found = [message for message, is_probability in prepared.separation if is_probability and not part]
        notes += [message for message, _ in prepared.separation if message not in found]
        found += _residual_problems(prepared, draws)
        for problem in found:
            warnings.warn(problem, FitWarning, stacklevel=3)
        problems += [in_part(part, problem) for problem in posterior.problems] + found
        for name, (_, one, _) in prepared.predictors.items():
            remarks = [remark for term in one.terms for remark in term.remarks(draws[name])]
            notes += [in_part(name, note) for note in (*one.notes, *remarks)]
        if posterior.stages:
            routes.append(in_part(part, describe_stages(posterior.stages, posterior.diagnostics)))
        posteriors.append(posterior)
        draws[prepared.component.name] |= _row_noise(prepared, draws, seed)
        predictors |= {name: _predictor(prepared, name, own) for name, own in draws.items()}
    posterior = posteriors[0] if len(parts) == 1 else _joined(parts, posteriors)
    return FittedGLMM(
        spec=spec,
        predictors=[predictors[name] for name in spec.sides],
        num_rows=len(parts[0].observations.y),
        num_chains=posterior.num_chains,
        method=posterior.method,
        problems=tuple(problems),
        notes=tuple(notes),
        stages=posterior.stages,
        route="; ".join(routes),
        posterior=posterior,
        readings=seen.readings,
        _seen=seen,
        _pointwise=partial(_pointwise, parts, posteriors),
    )


def _posterior(key: jax.Array, prepared: Prepared, options: dict[str, Any]) -> Posterior:
    # A fold is padded like the whole table, so that all folds share its compiled code.
    sees_all = bool(prepared.component.observed(np.zeros(1))[0].all())
    args, kwargs = padded(
        prepared.args, prepared.kwargs, len(prepared.model.main.training.reference) * sees_all
    )
    posterior = fit_model(key, prepared.model, *args, **options, **kwargs)
    return replace(posterior, args=prepared.args, kwargs=prepared.kwargs)


def _by_predictor(prepared: Prepared, posterior: Posterior) -> _Draws:
    """Each linear predictor's draws under its own names. The main one's have the family's as well."""
    prefixes = {
        name: f"{role.parameter.label}_" for name, (role, *_) in prepared.predictors.items() if role.parameter
    }
    main = {
        site: values
        for site, values in posterior.draws.items()
        if not site.startswith(tuple(prefixes.values()))
    }
    others = {name: own_draws(posterior.draws, prefix) for name, prefix in prefixes.items()}
    return {prepared.component.name: own_draws(main, "")} | others


def _joined(parts: Sequence[Prepared], posteriors: Sequence[Posterior]) -> Posterior:
    """The parts share no parameter, so their draws side by side are draws of the whole model."""

    def side_by_side(attribute: str) -> dict[str, Any]:
        pairs = zip(parts, posteriors, strict=True)
        return {
            f"{p.component.name}_{name}": value
            for p, one in pairs
            for name, value in getattr(one, attribute).items()
        }

    model, args, kwargs = model_call(parts)
    return Posterior(
        draws=side_by_side("draws"),
        diagnostics=side_by_side("diagnostics") | _worst([one.diagnostics for one in posteriors]),
        sample_stats=side_by_side("sample_stats"),
        method=posteriors[0].method,
        stages=tuple(dict.fromkeys(stage for one in posteriors for stage in one.stages)),
        model=model,
        args=args,
        kwargs=kwargs,
        # Independent draws can be read as any number of chains, and short chains end to end as longer ones.
        num_chains=min((one.num_chains for one in posteriors if one.num_chains > 1), default=1),
        seconds=sum(one.seconds for one in posteriors),
        converged=all(one.converged for one in posteriors),
        problems=tuple(problem for one in posteriors for problem in one.problems),
    )


def _worst(diagnostics: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """The diagnostics of several parts that also have a meaning for the whole."""
    rules: dict[str, Any] = {"steps": sum, "max_r_hat": max, "min_ess": min}
    found = {name: [one[name] for one in diagnostics if name in one] for name in rules}
    return {name: rules[name](values) for name, values in found.items() if values}


def _eta(eta: np.ndarray, blocks: Sequence[TermBlock], draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """`eta` (n,) plus the parts of `blocks` that are not noise, shape (S, n)."""
    for site, design, shape, *_ in blocks:
        if math.prod(shape) and not isinstance(design, Noise):
            eta = eta + multiply_draws(design, draws[site].reshape(-1, math.prod(shape)))
    return eta


def _sites(prepared: Prepared, draws: _Draws, pick: Callable[[np.ndarray], np.ndarray]) -> dict[str, Any]:
    """The family's parameters in standard units, (s, 1) or (s, n), in the draws that `pick` makes."""
    main, links = draws[prepared.component.name], {}
    sites = {site: pick(main[site])[:, None] for site in prepared.component.family.parameters if site in main}
    for name, (role, one, _) in prepared.predictors.items():
        if role.site is not None:
            own = {block.site: pick(draws[name][block.site]) for block in one.blocks}
            links[role.site] = _eta(one.offset + one.units.level, one.blocks, own)
    return prepared.model.with_formulas(sites, links)


def _row_noise(prepared: Prepared, draws: _Draws, seed: int) -> dict[str, np.ndarray]:
    blocks, main = prepared.model.blocks, draws[prepared.component.name]
    stand_in = prepared.predictors[prepared.component.name][2]
    # The main predictor's terms may have been learnt from only some rows, such as the positive ones.
    rows = slice(None) if stand_in is None or stand_in.rows is None else stand_in.rows
    data = {name: values[rows] for name, values in prepared.kwargs.items() if name != "formulas"}

    def given(some: slice) -> tuple[np.ndarray, dict[str, Any]]:
        own = {block.site: main[block.site][some] for block in blocks}
        sites = _sites(prepared, draws, itemgetter(some))
        sites = {site: values[:, rows] if values.shape[1] > 1 else values for site, values in sites.items()}
        return _eta(data["offset"], blocks, own), sites

    return row_noise.recover(blocks, main, prepared.model.family, data, given, seed)


def _residual_problems(prepared: Prepared, draws: _Draws) -> list[str]:
    """The checks of each linear predictor that has a response of its own."""
    problems, seen = [], prepared.observations
    for name, (role, one, stand_in) in prepared.predictors.items():
        if role.site is None and stand_in is not None and stand_in.rows is None:
            typical = _sites(prepared, draws, lambda values: values.mean(axis=0, keepdims=True))
            sites = {site: values[0] for site, values in typical.items()} | {"key": seen.key}
            rows = replace(one.training, family=prepared.component.family, y=prepared.kwargs["y"])
            found = _check(one, rows, draws[name], sites, seen.side)
        elif stand_in is not None and stand_in.is_exact and not seen.side.any():
            found = _check(one, one.training, draws[name], {}, seen.side)
        else:
            found = []
        problems += [in_part(name, problem) for problem in found]
    return problems


def _check(
    predictor: TermSum, rows: Training, draws: dict[str, np.ndarray], sites: dict[str, Any], side: np.ndarray
) -> list[str]:
    terms, blocks = predictor.terms, predictor.blocks

    def residuals_at(eta: np.ndarray, noise: Any = 0.0) -> np.ndarray:
        given = rows.family, rows.y, eta, rows.trials, sites
        exact = checks.pearson_residuals(*given, noise)
        return np.where(side, checks.censored_residuals(*given, side), exact) if side.any() else exact

    means = {block.site: draws[block.site].mean(axis=0, dtype=float) for block in blocks}
    # What the terms leave unresolved at single sites stays in these residuals, whose pattern is judged.
    residuals = residuals_at(_eta(rows.offset, [term.blocks[0] for term in terms], means)[0])
    eta = _eta(rows.offset, blocks, means)[0]
    expected = rows.family.mean(np.minimum(eta, 300), sites, rows.trials)
    noise = sum(one.design.variance(means[one.site]) for one in blocks if isinstance(one.design, Noise))
    whole, problems = residuals_at(eta, noise), []
    for source, family, own in rows.family.by_source(sites.get("key")):
        weights, found = rows.weights[own], []
        if not side[own].any():
            found += checks.absurd_means(family, rows.y[own], expected[own], weights, bool(predictor.offsets))
        if not any(term.is_site_noise for term in terms):
            found += checks.overdispersion(family, whole[own], weights)
        if rows.coordinates is not None and not any(term.is_free for term in terms):
            found += checks.interpolation(family, residuals[own], weights)
        problems += [in_part(source, problem) for problem in found]
    may_vanish = rows.coordinates is not None and rows.family.has_units and bool(sites)
    if may_vanish and (rows.has_only_copies(rows.sites.of_row) or rows.weights.max() > 1):
        problems += checks.vanished_noise(rows.family, expected, sites)
    return problems + [problem for term in terms for problem in term.problems(residuals)]


def _predictor(prepared: Prepared, name: str, draws: dict[str, np.ndarray]) -> Predictor:
    (role, one, _), family = prepared.predictors[name], prepared.component.family
    sites = {} if role.site else one.units.restore(family, draws)
    parameters = [
        Draws(parameter.label, parameter.to_label(sites[site]), rows=[parameter.row])
        for site, parameter in family.parameters.items()
        if site in sites
    ]
    return Predictor(name, one.effects(draws), parameters)


def _pointwise(parts: Sequence[Prepared], posteriors: Sequence[Posterior]) -> tuple[np.ndarray, np.ndarray]:
    """The response, shape (n,), and its log-likelihood in the user's units, shape (S, n).

    Where a family couples rows, both are summed over each site.
    """
    first = parts[0].observations
    total, y = np.zeros((len(next(iter(posteriors[0].draws.values()))), len(first.y))), np.ones(len(first.y))
    for prepared, posterior in zip(parts, posteriors, strict=True):
        seen, family = prepared.observations, prepared.component.family
        rows = np.searchsorted(first.positions, seen.positions)
        total[:, rows] += posterior.log_likelihood(*posterior.args, **posterior.kwargs)["y"]
        total[:, rows] += (
            seen.weights * (seen.side == 0) * prepared.model.main.units.log_jacobian(family, seen.y)
        )
        y[rows] *= seen.y
    if first.key is not None and parts[0].component.family.couples_rows:
        return np.bincount(first.key, y), total[:, : first.key.max() + 1]
    return y, total
