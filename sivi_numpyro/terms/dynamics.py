"""Gaussian Markov chains in continuous time, and their states between and beyond the known ones."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

DYNAMICS = ("iid", "ar1", "rw")

# Times closer than this share of the shortest known gap are one time.
_RESOLUTION = 2.0**-10


def transition(dynamics: str, gap: Any, correlation: Any, xp: Any = np) -> tuple[Any, Any]:
    """The share of a state that is kept after `gap`, and the variance that is added, in the library `xp`."""
    if dynamics == "rw":
        return 1.0, gap
    log_kept = gap * xp.log(xp.maximum(correlation, 1e-30))
    return xp.exp(log_kept), xp.maximum(-xp.expm1(2 * log_kept), 1e-7)


def state_at(
    time: float,
    known: Mapping[float, np.ndarray],
    dynamics: str,
    correlation: Any,
    noise: Callable[[float], np.ndarray],
) -> np.ndarray:
    """A draw of the state at `time`, given the `known` states at two or more times.

    `noise(t)` gives the innovations that belong to time t. The way to `time` goes by doubling strides and
    then by halving, through times that do not depend on it, so states from separate calls lie on one path.
    """
    if time in known or dynamics == "iid":
        return known[time] if time in known else noise(time)
    states, step = dict(known), float(np.diff(sorted(known)).min())
    if dynamics == "rw":
        states[min(known) - step] = np.zeros_like(known[min(known)])
    edge = last = min(max(time, min(states)), max(states))
    stride = step * np.sign(time - edge)
    while (time - last) * stride > 0:
        kept, variance = transition(dynamics, abs(edge + stride - last), correlation)
        states[edge + stride] = kept * states[last] + np.sqrt(variance) * noise(edge + stride)
        last, stride = edge + stride, 2 * stride

    before, after = max(t for t in states if t <= time), min(t for t in states if t >= time)
    while min(time - before, after - time) > _RESOLUTION * step:
        strides = (after - before) / step // 2
        middle = before + strides * step if strides else (before + after) / 2
        if not before < middle < after:
            break
        kept_in, added_in = transition(dynamics, middle - before, correlation)
        kept_out, added_out = transition(dynamics, after - middle, correlation)
        total = added_out + kept_out**2 * added_in
        mean = (kept_in * added_out * states[before] + kept_out * added_in * states[after]) / total
        states[middle] = mean + np.sqrt(added_in * added_out / total) * noise(middle)
        before, after = (middle, after) if time >= middle else (before, middle)
    return states[before if time - before < after - time else after]
