"""Randomised quantile residuals (Dunn and Smyth, 1996) at one posterior draw.

Under a right model, the data and one posterior draw have the joint distribution of the data and the true
parameters. So residuals at that draw are independent and standard normal (Waagepetersen, 2006). A
censored row's residual is drawn from the part of the normal that lies beyond its limit.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, roots_hermitenorm

from sivi_numpyro.families.base import Family
from sivi_numpyro.regression import rows
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.predicting.new_rows import NewRows
from sivi_numpyro.regression.predicting.prediction import in_full

# Gauss-Hermite nodes over a row's noise. Few will do, since steep rows go to `_over_a_step`.
_NODES, _WEIGHTS = roots_hermitenorm(24)
_WEIGHTS /= _WEIGHTS.sum()
# A distribution function that falls by more than this between two of those nodes is too steep for them.
_STEEP = 0.25
# The u of `_over_a_step`, which reaches 11 sds to either side.
_STEPS = np.linspace(-10, 10, 81)
# Each row takes a value at every node, so memory is bounded by working in blocks.
_ROWS_AT_ONCE = 10_000


def at_one_draw(new: NewRows, seen: Observations) -> pd.DataFrame:
    """The `residual` and the `expected` response of each row, by its position. `new` has the same rows."""
    spec, draw = new.outcome.spec, np.random.default_rng(new.seed).integers(new.num_draws)
    uniforms, shuffle = _own_uniforms(new.table.assign(**{" y": seen.y}), new.seed)
    if spec.likelihood.couples_rows:
        # Each visit is judged given the earlier ones, so a table sorted by the response must be shuffled.
        order = np.argsort(shuffle)
        new, seen, uniforms = new.take(order), seen.take(order), uniforms[order]
    components = new.outcome.components
    below, upto, expected = np.zeros((3, len(seen.y))) + [[0], [0], [1]]
    # The chance of getting past the earlier components, and whether the row did.
    reach, is_past = np.ones(len(seen.y)), np.ones(len(seen.y), bool)
    for component, (eta, sites) in zip(components, in_full(new, slice(draw, draw + 1)), strict=True):
        family, y = component.family, component.observed(seen.y)[1]
        if family.couples_rows:
            absent = 1 - family.given_earlier(y, eta, sites)[:, 0]
            low, high, mean = y * absent, np.where(y > 0, 1, absent), 1 - absent
        else:
            low, high, mean = _bounds(family, y, eta, sites, seen.trials[:, None])
        below, upto = (
            np.where(is_past, 1 - reach * (1 - own), old) for own, old in ((low, below), (high, upto))
        )
        reach, is_past, expected = reach * (1 - low), is_past & (y > 0), expected * mean
    new.warn()
    below = np.select([seen.side < 0, seen.side > 0], [0, upto], below)
    upto = np.where(seen.side > 0, 1, upto)
    chance = below + uniforms * (upto - below)
    residual = ndtri(np.clip(chance, 1e-16, 1 - 1e-16))
    return pd.DataFrame({"residual": residual, "expected": expected}, seen.positions)


def _own_uniforms(table: pd.DataFrame, seed: int) -> np.ndarray:
    """Two uniform numbers for each row, shape (2, n), that follow from its values and not from its place.

    Rows that are the same are counted off in the order of their labels.
    """
    order = np.argsort(pd.factorize(table.index, sort=True)[0], kind="stable")
    keys = pd.DataFrame({"values": rows.fingerprints(table)[order]}, order)
    keys = keys.assign(copy=keys.groupby("values").cumcount(), seed=seed).sort_index()
    first = pd.util.hash_array(pd.util.hash_pandas_object(keys, index=False).to_numpy())
    return np.array([first, pd.util.hash_array(first)]) / 2.0**64


def _bounds(
    family: Family, y: np.ndarray, eta: np.ndarray, sites: dict[str, Any], trials: np.ndarray
) -> np.ndarray:
    """P(Y < y), P(Y <= y) and the mean, shape (3, n), with any noise in `eta` (n, 1) integrated out."""
    found = np.full((3, len(y)), np.nan)
    if "spread" not in sites:
        return found

    def chance(function: Callable[..., np.ndarray], some: np.ndarray, z: np.ndarray) -> np.ndarray:
        own = {site: values[some].reshape(-1, 1) for site, values in sites.items()}
        extra = family.extra(own, trials[some])
        return function(y[some, None], eta[some] + own["spread"] * z, *extra)

    is_noisy = (sites["spread"] > 0).any()
    nodes, weights = (_NODES, _WEIGHTS) if is_noisy else (np.zeros(1), np.ones(1))
    for some in np.array_split(np.arange(len(y)), -(-len(y) // _ROWS_AT_ONCE)):
        own = {site: values[some].reshape(-1, 1) for site, values in sites.items()}
        with np.errstate(all="ignore"):
            found[2, some] = family.mean(eta[some] + own["spread"] * nodes, own, trials[some]) @ weights
            for bound, function in zip(found, (family.below, family.cumulative), strict=False):
                values = chance(function, some, nodes)
                bound[some] = values @ weights
                if len(steep := some[(np.diff(values) < -_STEEP).any(axis=1)]):
                    bound[steep] = _over_a_step(partial(chance, function, steep))
    return found


def _over_a_step(falling: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """E f(z) for a standard normal z, shape (n,), where each row's f falls steeply somewhere.

    Bisection finds the step, and the trapezoid rule in z = step + 0.001 sinh(u) resolves it at any width.
    A large count is such a case: it fixes the linear predictor far better than the noise's sd does.
    """
    halfway = falling(_NODES[[0, -1]]).mean(axis=1, keepdims=True)
    step = np.zeros_like(halfway)
    for stride in _NODES[-1] / 2.0 ** np.arange(1, 16):
        step += np.where(falling(step) > halfway, stride, -stride)
    z = step + 1e-3 * np.sinh(_STEPS)
    return np.average(falling(z), axis=1, weights=np.cosh(_STEPS) * np.exp(-(z**2) / 2))
