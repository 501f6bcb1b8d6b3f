"""Move a guide's draws to the posterior with many short Hamiltonian chains.

This is the correction of last resort, for posteriors so far from the guide, or in so many dimensions, that
importance weights are useless. Each chain starts from a draw of the guide, so it has little way to go, and
the chains are independent, so whether they are still drifting can be tested.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sivi_numpyro.guide.compilation import compiled
from sivi_numpyro.guide.gaussian import Gaussian
from sivi_numpyro.guide.probes import batch_size, map_in_batches
from sivi_numpyro.guide.target import Target

ROUND = 15
_MOST_LEAPFROGS = 48
# The change between rounds, in posterior sds, that is put up with beyond Monte Carlo error.
_DRIFT = 0.02


class Refined(NamedTuple):
    """Whitened draws (S, D), whether the chains had settled, and the least effective sample size."""

    draws: np.ndarray
    settled: bool
    min_ess: float
    transitions: int


def refine(
    target: Target,
    gaussian: Gaussian,
    u: np.ndarray,
    count: int,
    max_gradients: float,
    rng: np.random.Generator,
    advance: Callable[[], None],
) -> Refined:
    """Run one chain from each whitened draw `u` (chains, D), and return `count` draws."""
    chains = _Chains(target, gaussian, u, rng)
    previous, settled, rounds = chains.round(adapt=True), False, 1
    while not settled and (rounds < 3 or chains.gradients < max_gradients):
        advance()
        latest = chains.round(adapt=rounds < 2)
        rounds += 1
        settled = rounds >= 3 and _drift(gaussian, previous, latest) < _DRIFT
        previous = latest
    # Where few draws are wanted from each chain, spreading them over the round makes them less alike.
    per_chain = -(-count // len(u))
    kept = [previous[np.linspace(ROUND - 1, 0, min(per_chain, ROUND)).round().astype(int)]]
    while sum(map(len, kept)) < per_chain:
        advance()
        kept.append(chains.round(adapt=False))
        rounds += 1
    draws = np.concatenate(kept)[:per_chain]
    features = _features(gaussian, draws, draws)
    ess = len(u) * np.min(features.var((0, 1)) / features.mean(0).var(0))
    return Refined(draws.reshape(-1, u.shape[1])[:count], settled, float(min(ess, count)), rounds * ROUND)


class _Chains:
    def __init__(self, target: Target, gaussian: Gaussian, u: np.ndarray, rng: np.random.Generator):
        self.target, self.gaussian, self.u, self.rng = target, gaussian, u, rng
        self.step_size, self.gradients = u.shape[1] ** -0.25, 0
        self.spread = _spread(u)

    def round(self, adapt: bool) -> np.ndarray:
        """The positions (ROUND, chains, D) after each of a round of transitions."""
        visited, dtype, chains = [], self.u.dtype, len(self.u)
        for _ in range(ROUND):
            leapfrogs = np.int32(np.clip(np.ceil(2.5 / self.step_size), 3, _MOST_LEAPFROGS))
            # A wide range of step sizes lets some transitions pass through the neck of a funnel.
            sizes = (self.step_size * np.exp(self.rng.uniform(-1.2, 0.3, (chains, 1)))).astype(dtype)
            momentum = self.rng.standard_normal(self.u.shape, dtype=dtype)
            proposal, log_ratio = jax.device_get(
                _trajectory(self.target, self.gaussian, self.spread, self.u, momentum, sizes, leapfrogs)
            )
            acceptance = np.exp(np.minimum(0, np.nan_to_num(log_ratio, nan=-np.inf, posinf=0)))
            self.u = np.where((self.rng.random(chains) < acceptance)[:, None], proposal, self.u)
            self.gradients += int(leapfrogs + 1) * chains
            if adapt:
                self.step_size *= np.exp(1.5 * (acceptance.mean() - 0.85))
            visited.append(self.u)
        if adapt:
            self.spread = _spread(np.concatenate(visited[ROUND // 2 :: 2]))
        return np.stack(visited)


def _spread(u: np.ndarray) -> Gaussian:
    """The covariance of whitened draws as a preconditioner: diagonal where they are too many to estimate."""
    size = u.shape[1]
    low, high = np.quantile(u, [0.002, 0.998], axis=0)
    u = np.clip(u, low, high)
    if size > 150:
        return Gaussian(np.zeros(size, u.dtype), u.std(0).astype(u.dtype))
    covariance, trust = np.atleast_2d(np.cov(u.T)), len(u) / (len(u) + 4 * size)
    covariance = trust * covariance + (1 - trust) * np.diag(np.diag(covariance))
    return Gaussian(np.zeros(size, u.dtype), np.linalg.cholesky(covariance).astype(u.dtype))


def _features(gaussian: Gaussian, u: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """Bounded measures (..., 2 D) of each latent's location and spread, in sds of `standard`."""
    typical = gaussian.stretch(standard[-1])
    x = np.clip((gaussian.stretch(u) - typical.mean(0)) / typical.std(0), -4, 4)
    return np.concatenate([x, abs(x)], axis=-1)


def _drift(gaussian: Gaussian, before: np.ndarray, after: np.ndarray) -> float:
    """The largest change between two rounds that chance, over this many latents, does not explain."""
    changes = _features(gaussian, after, after).mean(0) - _features(gaussian, before, after).mean(0)
    allowance = np.sqrt(2 * np.log(2 * changes.shape[1]) / len(changes))
    return float(np.max(abs(changes.mean(0)) - allowance * changes.std(0)))


@compiled
def _trajectory(
    target: Target, gaussian: Gaussian, spread: Gaussian, u: Any, momentum: Any, sizes: Any, leapfrogs: Any
) -> tuple[jax.Array, jax.Array]:
    """Leapfrog proposals (chains, D) and the logs of their acceptance ratios."""
    limit = min(128, batch_size(target.density))

    def leap(index: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        u, velocity, first_log_p, _ = state
        u += jnp.where(index > 0, sizes, 0) * spread.stretch(velocity)
        log_p, slopes = map_in_batches(jax.value_and_grad(target.log_density), gaussian.transform(u), limit)
        kick = jnp.where((index == 0) | (index == leapfrogs), 0.5, 1.0) * sizes
        velocity += kick * spread.pull_back(gaussian.pull_back(slopes))
        return u, velocity, jnp.where(index == 0, log_p, first_log_p), log_p

    blank = jnp.zeros(len(u), u.dtype)
    end, velocity, first_log_p, log_p = jax.lax.fori_loop(0, leapfrogs + 1, leap, (u, momentum, blank, blank))
    log_ratio = log_p - first_log_p + jnp.sum(momentum**2 - velocity**2, axis=1) / 2
    return end, jnp.where(jnp.isfinite(log_p), log_ratio, -jnp.inf)
