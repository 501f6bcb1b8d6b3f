"""Randomised quantile residuals (Dunn and Smyth, 1996) at one posterior draw.

Under a right model, the data and one posterior draw have the joint distribution of the data and the true
parameters. So residuals at that draw are independent and standard normal (Waagepetersen, 2006).
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, roots_hermitenorm

from sivi_numpyro.families.base import Family
from sivi_numpyro.regression.new_rows import NewRows
from sivi_numpyro.regression.observations import Observations
from sivi_numpyro.regression.prediction import in_full

_NODES, _WEIGHTS = roots_hermitenorm(24)


def at_one_draw(new: NewRows, seen: Observations) -> pd.DataFrame:
    """The `residual` and the `expected` response of each row. `new` has the same rows."""
    random = np.random.default_rng(new.seed)
    draw, components = random.integers(new.num_draws), new.outcome.components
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
    new.warn(stacklevel=3)
    chance = below + random.random(len(below)) * (upto - below)
    return pd.DataFrame({"residual": ndtri(np.clip(chance, 1e-16, 1 - 1e-16)), "expected": expected})


def _bounds(
    family: Family, y: np.ndarray, eta: np.ndarray, sites: dict[str, Any], trials: np.ndarray
) -> tuple[np.ndarray, ...]:
    """P(Y < y), P(Y <= y) and the mean, each (n,), with any noise in `eta` (n, 1) integrated out."""
    if "spread" not in sites:
        return (np.full(len(y), np.nan),) * 3
    sites = {site: values.reshape(len(y), 1) for site, values in sites.items()}
    nodes, weights = (_NODES, _WEIGHTS / _WEIGHTS.sum()) if (sites["spread"] > 0).any() else (0, np.ones(1))
    eta, extra = eta + sites["spread"] * nodes, family.extra(sites, trials)
    just_below = np.where(y == 0, -1e-300, np.nextafter(y, -np.inf))
    with np.errstate(all="ignore"):
        bounds = [family.cumulative(at[:, None], eta, *extra) for at in (just_below, y)]
        return tuple(values @ weights for values in (*bounds, family.mean(eta, sites, trials)))
