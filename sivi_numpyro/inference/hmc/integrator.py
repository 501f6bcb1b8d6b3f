"""Split Hamiltonian dynamics (Shahbaba and others, 2014), for a density that is nearly standard normal.

    log p(u) = excess(u) - |u|² / 2

The normal part moves exactly, as a rotation of position and momentum. Only the excess gives kicks, so steps
can be long wherever it is small, however many the dimensions. Arrays have one row for each chain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class State(NamedTuple):
    """Positions (C, D), their latents (C, D), the excess (C,) and its gradient (C, D)."""

    u: np.ndarray
    theta: np.ndarray
    excess: np.ndarray
    force: np.ndarray


def trajectory(
    state_at: Callable[[np.ndarray], State], first: State, momentum: np.ndarray, sizes: np.ndarray, steps: int
) -> tuple[State, np.ndarray]:
    """Proposals after `steps` steps of `sizes` (C, 1), and the logs (C,) of their acceptance ratios."""
    cos, sin, state, change = np.cos(sizes), np.sin(sizes), first, np.zeros(len(sizes))

    def kicked(momentum: np.ndarray) -> np.ndarray:
        # A rotation keeps |u|² + |momentum|², so the kicks alone change it. Their sum loses no digits.
        kick = sizes / 2 * state.force
        change[:] += np.vecdot(kick, momentum) + np.vecdot(kick, kick) / 2
        return momentum + kick

    for _ in range(steps):
        u, momentum = state.u, kicked(momentum)
        state = state_at(cos * u + sin * momentum)
        momentum = kicked(cos * momentum - sin * u)
    log_ratio = state.excess - first.excess - change
    return state, np.where(np.isfinite(state.excess) & ~np.isnan(log_ratio), log_ratio, -np.inf)
