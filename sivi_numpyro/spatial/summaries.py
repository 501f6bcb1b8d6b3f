"""Summaries of predictive draws, a few rows at a time, so that sites by draws is never held whole."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.families.base import Family

SCALES = ("link", "response", "observation")
COLUMNS = ["mean", "sd", "lower", "upper"]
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
    draws_at: Callable[[slice], np.ndarray], num_rows: int, num_draws: int, *, level: float
) -> pd.DataFrame:
    """`summarise_draws` as a table. `draws_at` gives the (rows, num_draws) draws of consecutive slices."""
    step = max(1, _CHUNK_ELEMENTS // num_draws)
    slices = [slice(start, min(start + step, num_rows)) for start in range(0, num_rows, step)]
    tables = [
        summarise_draws(np.empty((0, num_draws)), level),
        *(summarise_draws(draws_at(rows), level) for rows in slices),
    ]
    return pd.DataFrame(np.concatenate(tables), columns=COLUMNS)


def summarise_draws(draws: np.ndarray, level: float) -> np.ndarray:
    """The `COLUMNS` of each row of `draws` (rows, S), shape (rows, 4).

    `level` is the probability within the equal-tailed interval. Its ends are draws, so counts stay whole.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    count = draws.shape[1]
    # A new draw falls between the k-th smallest and k-th largest of S with probability 1 - 2k / (S + 1).
    tail = max(round((count + 1) * (1 - level) / 2) - 1, 0)
    mean = draws.mean(axis=1, dtype=np.float64)
    deviations = draws - mean[:, None].astype(np.result_type(draws, np.float32))
    sd = np.sqrt(np.vecdot(deviations, deviations) / max(count - 1, 1))
    return np.column_stack([mean, sd, *_tails(draws, tail)])


def _tails(draws: np.ndarray, tail: int) -> tuple[np.ndarray, np.ndarray]:
    """The values in each row that have `tail` others below them, and above them."""
    # NumPy's selection is vectorised only for one position at a time.
    ordered = np.partition(draws, tail, axis=1)
    lower = ordered[:, tail].copy()
    ordered.partition(-1 - tail, axis=1)
    return lower, ordered[:, -1 - tail]
