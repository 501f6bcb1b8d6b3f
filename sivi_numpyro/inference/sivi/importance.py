"""What importance weights say about a guide, and how they correct its draws.

A draw's weight divides the posterior density by a mixture that includes the draw's own conditional. Such
weights are unbiased for the marginal guide, although its density is unknown.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

# Bounds are compared over groups of so many draws, which one poor draw moves less than it does a mean.
_GROUP = 4
# Finite, so that differences of log weights are never NaN.
NO_WEIGHT = -1e30


class Weighted(NamedTuple):
    """Whitened draws (S, D) and their log weights (S,)."""

    draws: np.ndarray
    log_weights: np.ndarray


def joined(batches: Iterable[Weighted]) -> Weighted:
    return Weighted(*map(np.concatenate, zip(*batches, strict=True)))


def cleaned(log_weights: Any) -> np.ndarray:
    """float64 log weights, with no weight at all for a draw where the density could not be evaluated."""
    log_weights = np.asarray(log_weights, np.float64)
    return np.where(np.isfinite(log_weights), log_weights, NO_WEIGHT)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights with mean one."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.mean()


def efficiency(log_weights: np.ndarray) -> float:
    """The effective sample size as a share of the draws: one for a perfect guide."""
    return float(1 / np.mean(normalised(log_weights) ** 2))


def mass_above(log_weights: np.ndarray, cap: float) -> float:
    """The posterior probability that is misplaced when weights are cut at `cap` times their mean."""
    return float(np.mean(np.maximum(normalised(log_weights) - cap, 0)))


def distances(draws: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """How far weighting moves each column of draws (S, D): the KS distance, less what chance explains."""
    excess = (normalised(log_weights) - 1) / len(draws)
    shifts = abs(np.cumsum(excess[np.argsort(draws.T, axis=1)], axis=1)).max(1)
    return shifts - np.linalg.norm(excess) * np.sqrt(np.log(2 * draws.shape[1]) / 2)


def edge_weight(draws: np.ndarray, log_weights: np.ndarray) -> float:
    """The largest mean weight among the two dozen outermost of draws (S, D), along any column.

    Well above one, the posterior has not fallen off where the guide does, and more of it lies beyond.
    """
    weights = normalised(log_weights)[np.argsort(draws.T, axis=1)]
    return float(max(weights[:, :24].mean(1).max(), weights[:, -24:].mean(1).max()))


def gap(log_weights: np.ndarray) -> float:
    """Roughly how many nats the bound lies below the log evidence."""
    return float(logsumexp(log_weights) - np.log(len(log_weights)) - np.median(log_weights))


def paired_gain(new: np.ndarray, old: np.ndarray) -> tuple[float, float]:
    """The rise of the grouped bound between two sets of weights from the same noise, and its error."""
    new, old = (logsumexp(x[: len(x) // _GROUP * _GROUP].reshape(-1, _GROUP), axis=1) for x in (new, old))
    # A group that overflowed would otherwise swamp all the others.
    gains = np.clip(new - old, -100, 100)
    return float(gains.mean()), float(gains.std() / np.sqrt(len(gains)))


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' upper tail (Vehtari and others, 2024). Above 0.7 they are unreliable."""
    tail = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    weights = np.sort(normalised(log_weights))
    excess = weights[-tail:] - weights[-tail - 1]
    quartile = excess[int(tail / 4 + 0.5) - 1]
    if quartile < 1e-100:
        return 0.0 if excess[-1] < 1e-3 else np.inf
    # The posterior mean of Zhang and Stephens (2009), over a grid for the ratio of shape to scale.
    points = 30 + int(np.sqrt(tail))
    ratios = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-ratios[:, None] * excess).mean(1)
    profile = tail * (np.log(-ratios / shapes) - shapes - 1)
    shape = np.log1p(-np.exp(profile - logsumexp(profile)) @ ratios * excess).mean()
    return float((tail * shape + 5) / (tail + 10))


def resampled(
    draws: np.ndarray, log_weights: np.ndarray, *, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` of the draws, picked by weight and without replacement."""
    return draws[rng.permutation(np.argsort(-log_weights - rng.gumbel(size=len(draws)))[:count])]


def systematic(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` positions in order, each as often as its weight asks, to within one (Kitagawa, 1996)."""
    shares = np.cumsum(normalised(log_weights))
    return np.searchsorted(shares, (np.arange(count) + rng.random()) * shares[-1] / count)


def thin_by_rejection(
    propose: Callable[[], tuple[np.ndarray, np.ndarray]],
    pilot: np.ndarray,
    cap: float,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """`count` distinct draws, each kept with probability min(1, weight / cap), in the pilot's units."""
    log_cap = logsumexp(pilot) + np.log(cap / len(pilot))
    kept: list[np.ndarray] = []
    while sum(map(len, kept)) < count:
        draws, log_weights = propose()
        kept.append(draws[log_weights + rng.exponential(size=len(draws)) > log_cap])
    return np.concatenate(kept)[:count]
