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

from sivi_numpyro.gaussian.expectations import batch_size, map_in_batches
from sivi_numpyro.gaussian.factors import Factor, Gaussian
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.density import Target

ROUND = 15
_MOST_LEAPFROGS, _MOST_ROUNDS = 48, 30
# The change between rounds, in posterior sds, that is put up with beyond Monte Carlo error.
_DRIFT = 0.02


class Refined(NamedTuple):
    """Draws (S, D), whether the chains had settled, and the least effective sample size."""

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
    """Run one chain from each whitened draw `u` (chains, D), and return `count` unconstrained draws."""
    chains = _Chains(target, gaussian, u, rng)
    previous, settled, rounds = chains.round(adapt=True), False, 1
    while not settled and (rounds < 3 or (chains.gradients < max_gradients and rounds < _MOST_ROUNDS)):
        advance()
        latest = chains.round(adapt=rounds < 2)
        rounds += 1
        settled = rounds >= 3 and _drift(previous, latest) < _DRIFT
        previous = latest
    # Where few draws are wanted from each chain, spreading them over the round makes them less alike.
    per_chain = -(-count // len(u))
    kept = [previous[np.linspace(ROUND - 1, 0, min(per_chain, ROUND)).round().astype(int)]]
    while sum(map(len, kept)) < per_chain:
        advance()
        kept.append(chains.round(adapt=False))
        rounds += 1
    offsets = np.concatenate(kept)[:per_chain]
    features = _features(offsets, offsets)
    ess = len(u) * np.min(features.var((0, 1)) / features.mean(0).var(0))
    draws = gaussian.loc + offsets.reshape(-1, u.shape[1])[:count]
    return Refined(draws, settled, float(min(ess, count)), rounds * ROUND)


class _Chains:
    """The chains' positions (chains, D), as offsets from the warm start's location, and their tuning."""

    def __init__(self, target: Target, gaussian: Gaussian, u: np.ndarray, rng: np.random.Generator):
        self.target, self.loc, self.rng = target, gaussian.loc, rng
        self.offsets = gaussian.scale.stretch(u)
        clipped = np.clip(u, *np.quantile(u, [0.002, 0.998], axis=0).astype(u.dtype))
        self.metric = jax.device_put(gaussian.scale.matched_to(clipped))
        self.step_size, self.gradients = u.shape[1] ** -0.25, 0

    def round(self, adapt: bool) -> np.ndarray:
        """The offsets (ROUND, chains, D) after each of a round of transitions."""
        visited, dtype, chains = [], self.offsets.dtype, len(self.offsets)
        for _ in range(ROUND):
            leapfrogs = np.int32(np.clip(np.ceil(2.5 / self.step_size), 3, _MOST_LEAPFROGS))
            # A wide range of step sizes lets some transitions pass through the neck of a funnel.
            sizes = (self.step_size * np.exp(self.rng.uniform(-1.2, 0.3, (chains, 1)))).astype(dtype)
            momentum = self.rng.standard_normal(self.offsets.shape, dtype=dtype)
            proposal, log_ratio = jax.device_get(
                _trajectory(self.target, self.loc, self.metric, self.offsets, momentum, sizes, leapfrogs)
            )
            acceptance = np.exp(np.minimum(0, np.nan_to_num(log_ratio, nan=-np.inf, posinf=0)))
            self.offsets = np.where((self.rng.random(chains) < acceptance)[:, None], proposal, self.offsets)
            self.gradients += int(leapfrogs + 1) * chains
            if adapt:
                self.step_size *= np.exp(1.5 * (acceptance.mean() - 0.85))
            visited.append(self.offsets)
        return np.stack(visited)


def _features(offsets: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """Bounded measures (..., 2 D) of each latent's location and spread, in sds of `standard`."""
    x = np.clip((offsets - standard[-1].mean(0)) / standard[-1].std(0), -4, 4)
    return np.concatenate([x, abs(x)], axis=-1)


def _drift(before: np.ndarray, after: np.ndarray) -> float:
    """The largest change between two rounds that chance, over this many latents, does not explain."""
    changes = _features(after, after).mean(0) - _features(before, after).mean(0)
    allowance = np.sqrt(2 * np.log(20 * changes.shape[1]) / len(changes))
    return float(np.max(abs(changes.mean(0)) - allowance * changes.std(0)))


@compiled
def _trajectory(
    target: Target, loc: Any, metric: Factor, offsets: Any, momentum: Any, sizes: Any, leapfrogs: Any
) -> tuple[jax.Array, jax.Array]:
    """Leapfrog proposals (chains, D) and the logs of their acceptance ratios."""
    limit = min(128, batch_size(target.density))

    def leap(index: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        offsets, velocity, first_log_p, _ = state
        offsets += jnp.where(index > 0, sizes, 0) * metric.stretch(velocity)
        log_p, slopes = map_in_batches(jax.value_and_grad(target.log_density), loc + offsets, limit)
        kick = jnp.where((index == 0) | (index == leapfrogs), 0.5, 1.0) * sizes
        return (
            offsets,
            velocity + kick * metric.pull_back(slopes),
            jnp.where(index == 0, log_p, first_log_p),
            log_p,
        )

    blank = jnp.zeros(len(offsets), offsets.dtype)
    end, velocity, first_log_p, log_p = jax.lax.fori_loop(
        0, leapfrogs + 1, leap, (offsets, momentum, blank, blank)
    )
    log_ratio = log_p - first_log_p + jnp.sum(momentum**2 - velocity**2, axis=1) / 2
    return end, jnp.where(jnp.isfinite(log_p), log_ratio, -jnp.inf)
