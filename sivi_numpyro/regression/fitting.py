"""Fitting: from a prepared model to draws, their checks, and effects in the user's units."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from sivi_numpyro.inference.fit import fit as fit_model
from sivi_numpyro.inference.posterior import Posterior, describe_stages
from sivi_numpyro.regression import checks, row_noise
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.options import Options
from sivi_numpyro.regression.padding import padded
from sivi_numpyro.regression.predictor import Predictor
from sivi_numpyro.regression.preparation import Prepared, in_part, model_call, warnings_from
from sivi_numpyro.terms.base import Block
from sivi_numpyro.terms.effect import Draws
from sivi_numpyro.terms.matrices import Noise, as_operator
from sivi_numpyro.validation import FitWarning, require_count

# A site of this many coefficients is most of a fit's memory, and is not copied to double precision.
_FEWEST_IN_SINGLE = 4096


def fit(spec: Options, parts: Sequence[Prepared], *, seed: int, **options: Any) -> FittedGLMM:
    """Draw from the posterior with the `options` of `sivi_numpyro.fit`, and check the result."""
    key = jax.random.key(require_count("seed", seed, least=0))
    posteriors, predictors, problems, notes = [], [], [], []
    for k, prepared in enumerate(parts):
        with warnings_from(prepared.part):
            posterior = _posterior(jax.random.fold_in(key, k) if k else key, prepared, options)
        draws = {
            site: np.asarray(values, np.float64 if values[0].size < _FEWEST_IN_SINGLE else None)
            for site, values in posterior.draws.items()
            if not site.endswith("_latent")
        }
        # A region without a single count is ordinary survey data, and leaves the rest of the fit sound.
        is_binary = prepared.training.family.is_probability and not prepared.part
        found = prepared.separation * is_binary + _residual_problems(prepared, draws)
        for problem in found:
            warnings.warn(in_part(prepared.part, problem), FitWarning, stacklevel=3)
        problems += [in_part(prepared.part, problem) for problem in (*posterior.problems, *found)]
        notes += [in_part(prepared.part, note) for note in prepared.separation if not is_binary]
        notes += [in_part(prepared.part, note) for term in prepared.model.terms for note in term.notes]
        posteriors.append(posterior)
        draws |= _row_noise(prepared, draws, seed)
        predictors.append(_predictor(prepared, draws))
    posterior = posteriors[0] if len(parts) == 1 else _joined(parts, posteriors)
    return FittedGLMM(
        spec=spec,
        predictors=predictors,
        num_rows=len(parts[0].observations.y),
        num_chains=posterior.num_chains,
        method=posterior.method,
        problems=tuple(problems),
        notes=tuple(notes),
        stages=posterior.stages,
        route="; ".join(
            in_part(prepared.part, describe_stages(one.stages, one.diagnostics))
            for prepared, one in zip(parts, posteriors, strict=True)
            if one.stages
        ),
        posterior=posterior,
        _pointwise=partial(_pointwise, parts, posteriors),
    )


def _posterior(key: jax.Array, prepared: Prepared, options: dict[str, Any]) -> Posterior:
    # A fold is padded like the whole table, so that all folds share its compiled code.
    like = 0 if prepared.part == "positive" else len(prepared.training.reference)
    args, kwargs = padded(prepared.args, prepared.kwargs, like)
    posterior = fit_model(key, prepared.model, *args, **options, **kwargs)
    return replace(posterior, args=prepared.args, kwargs=prepared.kwargs)


def _joined(parts: Sequence[Prepared], posteriors: Sequence[Posterior]) -> Posterior:
    """The parts share no parameter, so their draws side by side are draws of the whole model."""

    def side_by_side(attribute: str) -> dict[str, Any]:
        pairs = zip(parts, posteriors, strict=True)
        return {
            f"{p.part}_{name}": value for p, one in pairs for name, value in getattr(one, attribute).items()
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
        num_chains=min(one.num_chains for one in posteriors),
        seconds=sum(one.seconds for one in posteriors),
        converged=all(one.converged for one in posteriors),
        problems=tuple(problem for one in posteriors for problem in one.problems),
    )


def _worst(diagnostics: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """The diagnostics of several parts that also have a meaning for the whole."""
    rules: dict[str, Any] = {"steps": sum, "max_r_hat": max, "min_ess": min}
    found = {name: [one[name] for one in diagnostics if name in one] for name in rules}
    return {name: rules[name](values) for name, values in found.items() if values}


def _eta(prepared: Prepared, blocks: Sequence[Block], draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """The offset plus the parts of `blocks` that are not noise, shape (S, n)."""
    eta = prepared.training.offset
    for site, design, shape in blocks:
        if not isinstance(design, Noise):
            operator, values = (
                as_operator(design, math.prod(shape)),
                draws[site].reshape(-1, math.prod(shape)),
            )
            eta = eta + (operator @ values.T.astype(operator.dtype)).T
    return eta


def _row_noise(prepared: Prepared, draws: dict[str, np.ndarray], seed: int) -> dict[str, np.ndarray]:
    blocks, family = prepared.model.blocks, prepared.training.family
    batches = (
        (
            some,
            _eta(prepared, blocks, {block.site: draws[block.site][some] for block in blocks}),
            {site: draws[site][some, None] for site in family.parameters},
        )
        for some in row_noise.in_batches(len(draws["beta"]))
    )
    return row_noise.recover(blocks, draws, family, prepared.kwargs, batches, seed)


def _residual_problems(prepared: Prepared, draws: dict[str, np.ndarray]) -> list[str]:
    rows, terms, blocks = prepared.training, prepared.model.terms, prepared.model.blocks
    means = {block.site: draws[block.site].mean(axis=0, dtype=float) for block in blocks}
    sites = {site: np.median(draws[site]) for site in rows.family.parameters}
    # What the terms leave unresolved at single sites stays in these residuals, whose pattern is judged.
    eta = _eta(prepared, [term.blocks[0] for term in terms], means)[0]
    residuals = checks.pearson_residuals(rows.family, rows.y, eta, rows.trials, sites)
    eta = _eta(prepared, blocks, means)[0]
    expected = rows.family.mean(np.minimum(eta, 300), sites, rows.trials)
    problems = checks.absurd_means(rows.family, rows.y, expected, rows.weights, bool(prepared.offsets))
    noise = sum(design.variance(means[site]) for site, design, _ in blocks if isinstance(design, Noise))
    if not rows.options["nugget"]:
        whole = checks.pearson_residuals(rows.family, rows.y, eta, rows.trials, sites, noise)
        problems += checks.overdispersion(rows.family, whole)
    if rows.coordinates is not None and not any(term.is_free for term in terms):
        problems += checks.interpolation(rows.family, residuals)
    return problems + [problem for term in terms for problem in term.problems(residuals)]


def _predictor(prepared: Prepared, draws: dict[str, np.ndarray]) -> Predictor:
    family = prepared.training.family
    labelled = family.labelled(prepared.units.restore(family, draws))
    return Predictor(
        prepared.part,
        family.name,
        [*(term.effect(draws) for term in prepared.model.terms), *prepared.offsets],
        [Draws(label, values, rows=[label]) for label, values in labelled.items()],
    )


def _pointwise(parts: Sequence[Prepared], posteriors: Sequence[Posterior]) -> tuple[np.ndarray, np.ndarray]:
    """The response, shape (n,), and its log-likelihood in the user's units, shape (S, n)."""
    total, y = None, parts[0].observations.y.copy()
    for prepared, posterior in zip(parts, posteriors, strict=True):
        seen = prepared.observations
        values = posterior.log_likelihood(*posterior.args, **posterior.kwargs)["y"].astype(float)
        values += seen.weights * prepared.units.log_jacobian(prepared.training.family, seen.y)
        if total is None:
            total = values
        else:
            total[:, y > 0] += values
            y[y > 0] = seen.y
    assert total is not None
    return y, total
