"""Summaries of predictive draws, a few rows at a time, so that sites by draws is never held whole."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.families.base import Family

SCALES = ("link", "response", "observation")
_CHUNK_ELEMENTS = 1 << 20


def on_scale(
    family: Family,
    eta: np.ndarray,
    sites: Mapping[str, np.ndarray],
    *,
    scale: str,
    trials: Any,
    random: np.random.Generator,
) -> np.ndarray:
    """Carry draws of the linear predictor (rows, S) to `scale`.

    `sites` holds (S,) draws of the family's parameters, and `trials` is a scalar or (rows, 1).
    """
    if scale not in SCALES:
        raise ValueError(f"scale must be one of {', '.join(SCALES)}, not {scale!r}.")
    if scale == "link":
        return eta
    if scale == "response":
        return family.mean(eta, sites, trials)
    return family.draw(random, eta, sites, trials)


def summarise_rows(
    draws_at: Callable[[slice], np.ndarray],
    num_rows: int,
    num_draws: int,
    *,
    level: float = 0.95,
    statistics: Mapping[str, Callable[[np.ndarray], np.ndarray]] | None = None,
) -> pd.DataFrame:
    """Tabulate the mean, sd and equal-tailed interval of each row's draws.

    Args:
        draws_at: Gives the (rows, num_draws) draws of a slice of rows. It is called on consecutive slices.
        num_rows: The number of rows in all.
        num_draws: The number of draws for each row.
        level: The probability within the interval. Its ends are draws, so counts have whole limits.
        statistics: Further columns, each a function from (rows, num_draws) sorted draws to (rows,).
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    statistics = statistics or {}
    # A new draw falls between the k-th smallest and k-th largest of S with probability 1 - 2k / (S + 1).
    tail = max(round((num_draws + 1) * (1 - level) / 2) - 1, 0)
    table = np.empty((4 + len(statistics), num_rows))
    step = max(1, _CHUNK_ELEMENTS // num_draws)
    for start in range(0, num_rows, step):
        rows = slice(start, min(start + step, num_rows))
        # NumPy's vectorised sort beats selecting two order statistics.
        draws = np.sort(draws_at(rows), axis=1)
        mean = draws.mean(axis=1, dtype=np.float64)
        deviations = draws - mean[:, None]
        sd = np.sqrt(np.vecdot(deviations, deviations) / max(num_draws - 1, 1))
        table[:, rows] = (
            mean,
            sd,
            draws[:, tail],
            draws[:, -1 - tail],
            *(f(draws) for f in statistics.values()),
        )
    return pd.DataFrame(table.T, columns=["mean", "sd", "lower", "upper", *statistics], copy=False)
