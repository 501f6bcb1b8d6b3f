"""Split Hamiltonian dynamics (Shahbaba and others, 2014), for a density that is nearly standard normal.

    log p(u) = excess(u) - |u|² / 2

The normal part moves exactly, as a rotation of position and momentum. Only the excess gives kicks, so steps
can be long wherever it is small, however many the dimensions. Arrays have one row for each chain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A trajectory whose energy is out by this many nats will be refused.
_ASTRAY = 15


class ChainState(NamedTuple):
    """Positions (C, D), their latents (C, D), the excess (C,) and its gradient (C, D)."""

    u: np.ndarray
    theta: np.ndarray
    excess: np.ndarray
    force: np.ndarray


def trajectory(
    state_at: Callable[[np.ndarray], ChainState],
    first: ChainState,
    momentum: np.ndarray,
    sizes: np.ndarray,
    steps: int,
    plain: int = 0,
) -> tuple[ChainState, np.ndarray, dict[int, np.ndarray]]:
    """Proposals after `steps` steps of `sizes` (C, 1), and the logs (C,) of their acceptance ratios.

    Also gives the latents (D,) at which any trajectory first went astray, by its chain.

    The first `plain` coordinates take leapfrog steps. Far out in a long tail, a
    rotation would pull them back and a kick would have to undo it.
    """
    cos, sin, state, change = np.cos(sizes), np.sin(sizes), first, np.zeros(len(sizes))

    def kicked(momentum: np.ndarray) -> np.ndarray:
        # A rotation keeps |u|² + |momentum|², so the kicks alone change it. Their sum loses no digits.
        kick = sizes / 2 * state.force
        kick[:, :plain] -= sizes / 2 * state.u[:, :plain]
        change[:] += np.vecdot(kick, momentum) + np.vecdot(kick, kick) / 2
        return momentum + kick

    def excess(state: ChainState) -> np.ndarray:
        return state.excess - np.square(state.u[:, :plain], dtype=float).sum(1) / 2

    pitfalls: dict[int, np.ndarray] = {}
    for _ in range(steps):
        u, momentum = state.u, kicked(momentum)
        moved, turned = cos * u + sin * momentum, cos * momentum - sin * u
        moved[:, :plain], turned[:, :plain] = (
            u[:, :plain] + sizes * momentum[:, :plain],
            momentum[:, :plain],
        )
        state = state_at(moved)
        momentum = kicked(turned)
        log_ratio = excess(state) - excess(first) - change
        log_ratio = np.where(np.isfinite(state.excess) & ~np.isnan(log_ratio), log_ratio, -np.inf)
        for k in np.flatnonzero(log_ratio <= -_ASTRAY).tolist():
            pitfalls.setdefault(k, state.theta[k])
    return state, log_ratio, pitfalls
