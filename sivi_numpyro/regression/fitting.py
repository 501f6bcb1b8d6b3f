"""Fitting: from complete rows to the model's arguments, and from its draws back to the user's units."""

import re
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.table import get_family
from sivi_numpyro.families.units import Units
from sivi_numpyro.inference.fit import fit as fit_model
from sivi_numpyro.regression import checks, columns
from sivi_numpyro.regression.field import Eigenbasis, default_rank, left_out_share
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.inputs import Encoding
from sivi_numpyro.regression.model import RegressionModel
from sivi_numpyro.regression.observations import checked_response
from sivi_numpyro.regression.prediction import FittedField, Predictor
from sivi_numpyro.regression.scaling import Whitening
from sivi_numpyro.regression.sites import Sites
from sivi_numpyro.regression.sketch import sketch
from sivi_numpyro.validation import FitWarning, float_dtype, require_count

if TYPE_CHECKING:
    from sivi_numpyro.regression.spec import SpatialGLMM


@dataclass(frozen=True, eq=False)
class Prepared:
    """The model with its arguments, and what is needed to read its draws."""

    spec: "SpatialGLMM"
    encoding: Encoding
    whitening: Whitening
    units: Units
    sites: Sites
    basis: Eigenbasis
    group_levels: dict[str, list[str]]
    separation: list[str]
    model: RegressionModel
    args: tuple[np.ndarray, np.ndarray]
    kwargs: dict[str, Any]


def prepare(spec: "SpatialGLMM", table: pd.DataFrame, encoding: Encoding) -> Prepared:
    """Check the complete rows of `table`, and put them in the standard units of `RegressionModel`."""
    family = get_family(spec.family)
    rows = encoding.training_rows(table)
    y = checked_response(spec, table, rows.trials)
    weights = columns.numbers(table[spec.weights]) if spec.weights else np.ones(len(y))
    sites = Sites.of(rows.points)

    whitening = Whitening.of(rows.X)
    _warn_of_idle_terms(encoding, rows.X, whitening.kept)
    X = rows.X @ whitening.matrix
    to_terms = rows.X.std(axis=0)[:, None] * whitening.matrix
    separation = checks.separation(family, X, y, rows.trials, to_terms, encoding.covariates.names)
    units = Units.of(family, y, rows.offset, rows.trials, weights, whitening.constant is not None)
    y, offset = units.standardise(family, y, rows.offset)

    fixed_range = None if spec.range is None else spec.range / sites.extent
    basis = Eigenbasis.build(sites, spec.rank or default_rank(len(sites)), spec.smoothness, fixed_range)
    spectrum = basis.spectrum() if fixed_range is None else basis.log_sds(fixed_range)[None]
    dtype = float_dtype().type
    args = (X.astype(dtype), basis(sites.points, dtype)[sites.of_row])

    levels = {name: columns.levels_of(table[name]) for name in spec.groups}
    groups = [pd.Index(levels[name]).get_indexer(columns.labels(table[name])) for name in levels]
    nugget = spec.nugget and _nugget_is_identified(family, sites, rows.trials)
    if nugget and len(sites) < len(y):
        groups.append(sites.of_row)
    data: dict[str, Any] = {"y": y, "offset": offset, "trials": rows.trials, "weights": weights}
    data["groups"] = tuple(level.astype(np.int32) for level in groups)
    kwargs = {**data, "spectrum": spectrum, "sketch": sketch(family, *args, **data)}
    model = RegressionModel(spec.family, row_nugget=nugget and len(sites) == len(y))
    return Prepared(spec, encoding, whitening, units, sites, basis, levels, separation, model, args, kwargs)


def fit(prepared: Prepared, *, seed: int, **options: Any) -> FittedGLMM:
    """Draw from the posterior with the `options` of `sivi_numpyro.fit`, and check the result."""
    require_count("seed", seed, least=0)
    posterior = fit_model(jax.random.key(seed), prepared.model, *prepared.args, **options, **prepared.kwargs)
    draws = {site: np.asarray(values, np.float64) for site, values in posterior.draws.items()}
    # A region without a single count is ordinary survey data, and leaves the rest of the fit sound.
    is_binary = get_family(prepared.spec.family).link == "logit"
    problems = (prepared.separation if is_binary else []) + _residual_problems(prepared, draws)
    for problem in problems:
        warnings.warn(problem, FitWarning, stacklevel=3)
    return FittedGLMM(
        spec=prepared.spec,
        predictor=_predictor(prepared, draws),
        num_rows=len(prepared.sites.of_row),
        num_chains=posterior.num_chains,
        method=posterior.method,
        problems=(*posterior.problems, *problems),
        notes=() if is_binary else tuple(prepared.separation),
        posterior=posterior,
    )


def _warn_of_idle_terms(encoding: Encoding, X: np.ndarray, kept: np.ndarray) -> None:
    causes = {
        name: "has only one level"
        for name, levels in encoding.covariates.categories.items()
        if len(levels) == 1
    }
    for j, name in enumerate(encoding.covariates.names):
        parts = np.abs(np.linalg.lstsq(X[:, kept], X[:, j], rcond=None)[0]) if j not in kept else None
        if parts is None:
            continue
        parts = parts * np.abs(X[:, kept]).max(axis=0)
        others = [encoding.covariates.names[k] for k in kept[parts > 1e-6 * parts.max(initial=0)]]
        # Cubic spline bases sum to one by design, so losing their last column is no news.
        if re.match(r"c[rsc]\(", name) and "Intercept" in others:
            continue
        causes[name] = "is constant" if np.ptp(X[:, j]) == 0 else f"is collinear with {', '.join(others)}"
    if causes:
        listed = "; ".join(f"{name} {cause}" for name, cause in causes.items())
        warnings.warn(f"Left out of the fit: {listed}.", FitWarning, stacklevel=4)


def _nugget_is_identified(family: Family, sites: Sites, trials: np.ndarray) -> bool:
    if len(sites) < len(trials) or not (reason := family.nugget_obstacle(trials)):
        return True
    warnings.warn(f"Left the nugget out of the fit: no site repeats, so {reason}.", FitWarning, stacklevel=4)
    return False


def _residual_problems(prepared: Prepared, draws: dict[str, np.ndarray]) -> list[str]:
    family, data, (X, basis) = get_family(prepared.spec.family), prepared.kwargs, prepared.args
    eta = data["offset"] + X @ draws["beta"].mean(axis=0)
    eta += basis @ draws["delta"].mean(axis=0).astype(basis.dtype)
    for k, level in enumerate(data["groups"]):
        eta += draws[f"effect_{k}"].mean(axis=0)[level]
    parameters = {site: np.median(draws[site]) for site in family.parameters}
    residuals = checks.pearson_residuals(family, data["y"], eta, data["trials"], parameters)
    problems = [] if prepared.spec.nugget else checks.overdispersion(family, residuals)
    if prepared.basis.rank < len(prepared.sites):
        problems += checks.low_rank(residuals, prepared.sites, prepared.basis.rank)
    return problems


def _predictor(prepared: Prepared, draws: dict[str, np.ndarray]) -> Predictor:
    """Everything prediction needs, in the user's units."""
    spec, units, whitening, sites = prepared.spec, prepared.units, prepared.whitening, prepared.sites
    family = get_family(spec.family)
    level = 0 if whitening.constant is None else units.level * whitening.constant
    ranges = (
        np.full(len(draws["beta"]), spec.range) if spec.range else sites.extent * np.exp(draws["log_range"])
    )
    kriging, to_weights = prepared.basis.kriging(float(np.median(ranges)) / sites.extent)
    sample = sites.points[np.random.default_rng(0).permutation(sites.of_row)[:4000]]
    field = FittedField(
        kriging, sites.centre, sites.extent, float(left_out_share(kriging.features(sample)).mean())
    )

    reported = {
        "beta": (units.link * draws["beta"] + level) @ whitening.matrix[whitening.kept].T,
        "range": ranges,
        "field_sd": units.link * np.exp(draws["log_field_sd"]),
        "field_weight": units.link * draws["delta"] @ to_weights,
    }
    reported |= family.labelled(units.restore(family, draws))
    for k in range(len(spec.groups)):
        reported[f"group_sd_{k}"] = units.link * np.exp(draws[f"log_group_sd_{k}"])
        reported[f"group_effect_{k}"] = units.link * draws[f"effect_{k}"]
    # Where sites repeat, the nugget is one more grouping after the user's.
    for site in {"log_nugget_sd", f"log_group_sd_{len(spec.groups)}"} & set(draws):
        reported["nugget_sd"] = units.link * np.exp(draws[site])
    terms = [prepared.encoding.covariates.names[j] for j in whitening.kept]
    return Predictor(family, prepared.encoding, terms, prepared.group_levels, field, reported)
