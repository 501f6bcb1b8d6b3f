"""Choosing a few points that are spread out among many."""

from collections.abc import Callable
from typing import Any

import numpy as np


def farthest_first(
    distances: Callable[[int], Any], count: int, pick: Callable[[np.ndarray], np.intp] = np.argmax
) -> tuple[list[int], float]:
    """The indices of `count` points, starting from the first, and the last one's gap to those before it.

    Args:
        distances: From one point to all n, shape (n,).
        pick: Gives the next point, from each point's gap (n,) to those chosen.
    """
    chosen, gaps, gap = [0], np.array(np.inf), 1.0
    while len(chosen) < count:
        gaps = np.minimum(gaps, distances(chosen[-1]))
        chosen.append(int(pick(gaps)))
        gap = float(gaps[chosen[-1]])
    return chosen, gap


def spread_out(
    points: np.ndarray, count: int, pick: Callable[[np.ndarray], np.intp] = np.argmax
) -> tuple[np.ndarray, float]:
    """Up to `count` of `points` (n, d), and their least distance. `pick` sees squared gaps."""
    columns = np.ascontiguousarray(points.T)
    chosen, gap = farthest_first(
        lambda one: sum((column - column[one]) ** 2 for column in columns), min(count, len(points)), pick
    )
    return points[chosen], gap**0.5
