"""Move a guide's draws to the posterior with many short Hamiltonian chains.

This is the correction of last resort, for posteriors so far from the guide, or in so many dimensions, that
importance weights are useless. Each chain starts from a draw of the guide, so it has little way to go, and
the chains are independent, so whether they are still drifting, or still recall their start, can be tested.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sivi_numpyro.diagnostics.chains import r_hat
from sivi_numpyro.gaussian.expectations import map_in_batches
from sivi_numpyro.gaussian.factors import Factor, Gaussian
from sivi_numpyro.inference.sivi.interweaving import MOVES, interweave
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.hierarchy import Hierarchy

ROUND = 15
_MOST_LEAPFROGS, _MOST_ROUNDS = 48, 30
# The change between rounds, in posterior sds, that is put up with beyond Monte Carlo error.
_DRIFT = 0.02
# The correlation with their start at which chains have let go of it.
_RECALL = 0.25
# Shares of chains that hardly move, as at a funnel's mouth: one shortens the steps, the other is a fault.
_FEW_STUCK, _MANY_STUCK = 0.006, 0.015
_AMPLE_ESS = 1500


class Refined(NamedTuple):
    """Draws (S, D), what is wrong with the chains if anything, and the latent of least effective size."""

    draws: np.ndarray
    fault: str | None
    min_ess: float
    max_r_hat: float
    worst: int
    transitions: int


def refine(
    target: Target,
    gaussian: Gaussian,
    u: np.ndarray,
    count: int,
    max_gradients: float,
    rng: np.random.Generator,
    advance: Callable[[], None],
    hierarchy: Hierarchy | None = None,
) -> Refined:
    """Run one chain from each whitened draw `u` (chains, D), and return `count` unconstrained draws."""
    chains = _Chains(target, gaussian, u, rng, hierarchy)
    start, history = chains.offsets, list[np.ndarray]()
    fault: str | None = "had not begun"

    def next_round() -> np.ndarray:
        advance()
        offsets = chains.round(adapt=len(history) < 2)
        history.append(_features(offsets, start).mean(0))
        return offsets

    def within_budget() -> bool:
        return chains.gradients < max_gradients and len(history) < _MOST_ROUNDS

    earliest_end = 3
    while len(history) < 3 or ((fault or len(history) < earliest_end) and within_budget()):
        kept = next_round()
        if len(history) >= earliest_end and chains.are_stuck(_FEW_STUCK) and chains.shorten_steps():
            # The chains need time to reach what shorter steps have opened up.
            earliest_end = len(history) + 4
        # Half the run is the yardstick, so that a slow drift adds up.
        if _drift(history[(len(history) - 1) // 2], history[-1]) > _DRIFT:
            fault = "were still drifting"
        elif chains.are_stuck(_MANY_STUCK):
            fault = "got stuck, as in the neck of a funnel"
        else:
            fault = "mixed poorly" if recall(start, kept[-1]).max() > _RECALL else None
    per_chain = -(-count // len(u))
    while len(kept) < per_chain:
        kept = np.concatenate([kept, next_round()])
    while True:
        # Where few draws are wanted from each chain, spreading them out makes them less alike.
        offsets = kept[np.linspace(len(kept) - 1, 0, per_chain).round().astype(int)]
        sizes = effective_sizes(start, offsets)
        if sizes.min() > min(_AMPLE_ESS, count / 2) or not within_budget():
            break
        kept = np.concatenate([kept, next_round()])
    draws = gaussian.loc + offsets.reshape(-1, u.shape[1])[:count]
    largest = float(r_hat(kept[:, :, np.argsort(sizes)[:16]].swapaxes(0, 1)).max())
    return Refined(
        draws, fault, float(min(sizes.min(), count)), largest, int(sizes.argmin()), len(history) * ROUND
    )


def recall(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """For each latent (D,), how well the chains' `start` (chains, D) predicts their `end`, beyond chance."""
    first, last = (x - x.mean(0) for x in (_features(start, start), _features(end, end)))
    correlation = (first * last).mean(0) / np.maximum(first.std(0) * last.std(0), 1e-30)
    beyond_chance = np.arctanh(np.clip(correlation, 0, 1 - 1e-6)) - _chance(first)
    return np.tanh(np.maximum(beyond_chance, 0)).reshape(2, -1).max(0)


def effective_sizes(start: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Each latent's effective sample size (D,) in `offsets` (draws, chains, D).

    Independent chains are worth one draw each only if they have let go of their start, which was not a draw
    from the posterior. Chains that never move are worth none.
    """
    features, memory = _features(offsets, offsets[-1]), recall(start, offsets[-1])
    gain = features.var((0, 1)) / np.maximum(features.mean(0).var(0), 1e-30)
    return len(start) * gain.reshape(2, -1).min(0) * (1 - memory) / (1 + memory)


class _Chains:
    """The chains' positions (chains, D), as offsets from the warm start's location, and their tuning."""

    def __init__(
        self,
        target: Target,
        gaussian: Gaussian,
        u: np.ndarray,
        rng: np.random.Generator,
        hierarchy: Hierarchy | None,
    ):
        self.target, self.loc, self.rng, self.hierarchy = target, gaussian.loc, rng, hierarchy
        self.offsets = gaussian.scale.stretch(u)
        clipped = np.clip(u, *np.quantile(u, [0.002, 0.998], axis=0).astype(u.dtype))
        self.metric = jax.device_put(gaussian.scale.matched_to(clipped))
        self.step_size, self.spreads, self.gradients = u.shape[1] ** -0.25, self.offsets.std(0), 0

    def are_stuck(self, share: float) -> bool:
        """Whether over this share of the chains, beyond chance, refused most of the last round's moves."""
        return bool(np.sum(self.accepted < 0.3) > share * len(self.accepted) + 2)

    def shorten_steps(self) -> bool:
        """Halve the step size, unless paths would then get too short."""
        if possible := self.step_size * _MOST_LEAPFROGS > 2:
            self.step_size /= 2
        return possible

    def round(self, adapt: bool) -> np.ndarray:
        """The offsets (ROUND, chains, D) after each of a round of transitions."""
        visited, dtype, chains = [], self.offsets.dtype, len(self.offsets)
        self.accepted = np.zeros(chains)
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
            self.accepted += acceptance / ROUND
            self.gradients += int(leapfrogs + 1) * chains
            if self.hierarchy is not None:
                thetas = self.loc + self.offsets
                self.offsets = (
                    interweave(self.target, self.hierarchy, thetas, self.spreads, self.rng) - self.loc
                )
                self.gradients += MOVES // 2 * chains
            if adapt:
                self.step_size *= np.exp(1.5 * (acceptance.mean() - 0.85))
                self.spreads = np.ptp(np.quantile(self.offsets, [0.07, 0.93], axis=0), axis=0) / 3
            visited.append(self.offsets)
        return np.stack(visited)


def _features(offsets: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """Bounded measures (..., 2 D) of each latent's location and spread, in sds of `standard` (chains, D)."""
    x = np.clip((offsets - standard.mean(0)) / np.maximum(standard.std(0), 1e-30), -4, 4)
    return np.concatenate([x, abs(x)], axis=-1)


def _chance(features: np.ndarray) -> float:
    """The largest mean that independent standard normals (chains, P) would show, nearly always."""
    return np.sqrt(2 * np.log(20 * features.shape[1]) / len(features))


def _drift(before: np.ndarray, after: np.ndarray) -> float:
    """The largest change in features (chains, P) that chance does not explain."""
    changes = after - before
    return float(np.max(abs(changes.mean(0)) - _chance(changes) * changes.std(0)))


@compiled
def _trajectory(
    target: Target, loc: Any, metric: Factor, offsets: Any, momentum: Any, sizes: Any, leapfrogs: Any
) -> tuple[jax.Array, jax.Array]:
    """Leapfrog proposals (chains, D) and the logs of their acceptance ratios."""
    limit = min(128, target.density.batch_size())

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
