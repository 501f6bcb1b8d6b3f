"""Fitting: from a prepared model to draws, their checks, and effects in the user's units."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from sivi_numpyro.inference.fit import fit as fit_model
from sivi_numpyro.inference.posterior import Posterior
from sivi_numpyro.regression import checks
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.options import Options
from sivi_numpyro.regression.padding import padded
from sivi_numpyro.regression.predictor import Predictor
from sivi_numpyro.regression.preparation import Prepared, in_part, model_call
from sivi_numpyro.terms.effect import Draws
from sivi_numpyro.terms.matrices import as_operator
from sivi_numpyro.validation import FitWarning, require_count

# A site of this many coefficients is most of a fit's memory, and is not copied to double precision.
_FEWEST_IN_SINGLE = 4096


def fit(spec: Options, parts: Sequence[Prepared], *, seed: int, **options: Any) -> FittedGLMM:
    """Draw from the posterior with the `options` of `sivi_numpyro.fit`, and check the result."""
    key = jax.random.key(require_count("seed", seed, least=0))
    posteriors, predictors, problems, notes = [], [], [], []
    for k, prepared in enumerate(parts):
        posterior = _posterior(jax.random.fold_in(key, k) if k else key, prepared, options)
        draws = {
            site: np.asarray(values, np.float64 if values[0].size < _FEWEST_IN_SINGLE else None)
            for site, values in posterior.draws.items()
            if not site.endswith("_latent")
        }
        # A region without a single count is ordinary survey data, and leaves the rest of the fit sound.
        is_binary = prepared.training.family.link == "logit" and not prepared.part
        found = prepared.separation * is_binary + _residual_problems(prepared, draws)
        for problem in found:
            warnings.warn(in_part(prepared.part, problem), FitWarning, stacklevel=3)
        problems += [in_part(prepared.part, problem) for problem in (*posterior.problems, *found)]
        notes += [in_part(prepared.part, note) for note in prepared.separation if not is_binary]
        notes += [in_part(prepared.part, note) for term in prepared.model.terms for note in term.notes]
        posteriors.append(posterior)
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
        diagnostics=side_by_side("diagnostics"),
        sample_stats=side_by_side("sample_stats"),
        method=posteriors[0].method,
        model=model,
        args=args,
        kwargs=kwargs,
        num_chains=min(one.num_chains for one in posteriors),
        seconds=sum(one.seconds for one in posteriors),
        converged=all(one.converged for one in posteriors),
        problems=tuple(problem for one in posteriors for problem in one.problems),
    )


def _residual_problems(prepared: Prepared, draws: dict[str, np.ndarray]) -> list[str]:
    rows, terms = prepared.training, prepared.model.terms
    eta = rows.offset.copy()
    for term in terms:
        if term.design is not None:
            operator = as_operator(term.design, math.prod(term.shape))
            eta += operator @ draws[term.site].mean(axis=0, dtype=float).ravel().astype(operator.dtype)
    sites = {site: np.median(draws[site]) for site in rows.family.parameters}
    residuals = checks.pearson_residuals(rows.family, rows.y, eta, rows.trials, sites)
    means = rows.family.mean(np.minimum(eta, 300), sites, rows.trials)
    problems = checks.absurd_means(rows.family, rows.y, means, rows.weights, bool(prepared.offsets))
    if not rows.options["nugget"]:
        problems += checks.overdispersion(rows.family, residuals)
    if rows.coordinates is not None and not any(term.absorbs for term in terms):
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
