"""Summaries of predictive draws, a few rows at a time, so that sites by draws is never held whole."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from sivi_numpyro.machine import light_blas, side_by_side
from sivi_numpyro.validation import require_level

SCALES = ("link", "response", "observation")
COLUMNS = ["mean", "sd", "lower", "upper"]
# Every chunk is filled up to this length, since BLAS rounds a row the same way only in products of one shape.
CHUNK_ROWS = 192

# A few at a time, so that results do not pile up and an interrupt is soon heard.
_CHUNKS_AT_ONCE = 32
# With fewer draws, a skew of a quarter could pass for chance.
_FEWEST_TO_JUDGE = 2000
# Gauss-Hermite nodes, enough for a lognormal's sd to four digits up to an sd of 5 in the log.
_NODES, _WEIGHTS = roots_hermitenorm(48)
_WEIGHTS /= _WEIGHTS.sum()
_Result = TypeVar("_Result")


def in_threads(work: Callable[[np.ndarray, int], _Result], count: int) -> Iterator[_Result]:
    """`work(rows, size)` for each chunk of `count` rows, in order. The last row fills up the last chunk."""

    def run(start: int) -> _Result:
        return work(np.minimum(start + np.arange(CHUNK_ROWS), count - 1), min(CHUNK_ROWS, count - start))

    # Once glibc has freed a block this large, it keeps the memory of one chunk for the next.
    np.empty(30 * 2**20, np.uint8)
    starts = range(0, count, CHUNK_ROWS)
    for first in range(0, len(starts), _CHUNKS_AT_ONCE):
        with light_blas(CHUNK_ROWS):
            results = side_by_side(run, starts[first : first + _CHUNKS_AT_ONCE])
        yield from results


def look_normal(draws: np.ndarray) -> bool:
    """Whether many draws (S, k) show no skew or heavy tail beyond chance, alone or in random sums."""
    if len(draws) < _FEWEST_TO_JUDGE or not (sds := draws.std(axis=0)).all():
        return False
    mixes = np.random.default_rng(0).standard_normal((len(sds), 32))
    probes = np.hstack([draws, draws @ mixes, draws / sds @ mixes])
    z = (probes - probes.mean(axis=0)) / probes.std(axis=0)
    errors = np.array([(z**3).mean(axis=0) / 6**0.5, ((z**4).mean(axis=0) - 3) / 24**0.5])
    return bool(abs(errors).max() * len(z) ** 0.5 < 4.5)


def summarise_normal(
    mean: np.ndarray, sd: np.ndarray, level: float, rising: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The `COLUMNS` (rows, 4) of a rising function of normals, by quadrature and with no draws."""
    values = rising(mean[:, None] + sd[:, None] * np.r_[ndtri([(1 - level) / 2, (1 + level) / 2]), _NODES])
    expected = values[:, 2:] @ _WEIGHTS
    spread = np.sqrt(np.square(values[:, 2:] - expected[:, None]) @ _WEIGHTS)
    return np.column_stack([expected, spread, values[:, :2]])


def summarise_draws(draws: np.ndarray, level: float, median: bool = False) -> np.ndarray:
    """The `COLUMNS` of each row of `draws` (rows, S), shape (rows, 4), and then the `median` if asked.

    `level` is the probability within the equal-tailed interval. Its ends are draws, so counts stay whole.
    """
    require_level(level)
    count = draws.shape[1]
    # A new draw falls between the k-th smallest and k-th largest of S with probability 1 - 2k / (S + 1).
    tail = max(round((count + 1) * (1 - level) / 2) - 1, 0)
    mean = draws.mean(axis=1, dtype=np.result_type(draws, np.float32))
    deviations = draws - mean[:, None]
    sd = np.sqrt(np.vecdot(deviations, deviations) / max(count - 1, 1))
    lower, middle, upper = _order_statistics(draws, tail, median)
    table = np.column_stack([mean, sd, lower, upper, middle]).astype(float)
    return table if median else table[:, :4]


def _order_statistics(draws: np.ndarray, tail: int, median: bool) -> tuple[np.ndarray, ...]:
    """In each row: the value with `tail` others below it, the median if asked, and that with `tail` above."""
    ordered = draws.copy()
    # Floats that are not negative have the order of their bits, and integers are selected twice as fast.
    keys = ordered.view(np.int32) if ordered.dtype == np.float32 and ordered.min(initial=0) >= 0 else ordered
    # NumPy's selection is vectorised only for one position at a time. The median halves the other two's work.
    half = (draws.shape[1] - 1) // 2 if median else 0
    keys.partition(half or tail, axis=1)
    middle = ordered[:, half].copy()
    if half:
        keys[:, : half + 1].partition(min(tail, half), axis=1)
    lower = ordered[:, min(tail, half or tail)].copy()
    keys[:, half:].partition(-1 - min(tail, draws.shape[1] - half - 1), axis=1)
    return lower, middle, ordered[:, -1 - min(tail, draws.shape[1] - half - 1)]
