"""Exact draws for a model with a `Conditional`, from a few dozen long Hamiltonian chains.

Among thousands of latents small errors add up, and importance weights are useless however good each marginal
is. In the conditional's own coordinates the posterior is still nearly standard normal. So a step rotates that
part exactly and is kicked only by the rest (Shahbaba and others, 2014); a few steps make a new draw.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sivi_numpyro.diagnostics.chains import effective_size, r_hat
from sivi_numpyro.gaussian.conditional import Conditional
from sivi_numpyro.gaussian.factors import matmul
from sivi_numpyro.inference.sivi.importance import cleaned
from sivi_numpyro.inference.sivi.interweaving import MOVES, interweave, misses_a_neck
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.hierarchy import Hierarchy, find_hierarchy
from sivi_numpyro.target.threads import Spread, side_by_side

# Chains in one group share each product with the factor, and groups run side by side.
_GROUPS, _PER_GROUP = 2, 16
_CHAINS = _GROUPS * _PER_GROUP
_WARMUP, _SHORTEST, _MOST_STEPS = 24, 48, 64
# A little over a quarter turn, after which a standard normal has forgotten its start.
_TURN = 1.7
_ACCEPTANCE = 0.8
# Effective sample sizes, as shares of the draws up to 4,000: the aim, that of costly chains, and the least.
_AMPLE_SHARE, _FAIR_SHARE, _LEAST_SHARE = 0.35, 0.25, 0.15
# Chains that agree still show an R-hat of 1 + their number over the effective sample size.
_MAX_R_HAT = 1.1
# So many rejections in a row do not happen by chance: the chain is in a place too narrow for its steps.
_STUCK = 14
# Array elements that running on past the draws asked for may compute, and the share of them that is costly.
_BUDGET, _COSTLY, _LONGEST = 1e12, 0.02, 6000
_WATCHED, _WEIGHED = 64, 96
# Where the logarithm of a scale has a smaller sd than this, its variance is over five sds from zero.
_FIRMLY_POSITIVE = 0.1


class Mixed(NamedTuple):
    """Unconstrained draws (S, D), what is wrong with the chains if anything, and the slowest latent.

    `log_weights` are the importance weights of some draws from the conditional itself.
    """

    draws: np.ndarray
    fault: str | None
    min_ess: float
    max_r_hat: float
    worst: int
    transitions: int
    log_weights: np.ndarray


class _Frame(NamedTuple):
    """The conditional's whitened globals are `centre + root @ u[:G]`, with shapes (G,) and (G, G)."""

    centre: Any
    root: Any


class _State(NamedTuple):
    """Whitened positions (C, D), their latents, and the log-density less the normal's, with its gradient."""

    u: Any
    theta: Any
    excess: Any
    force: Any


def run_long_chains(
    target: Target,
    conditional: Conditional,
    count: int,
    effort: float,
    rng: np.random.Generator,
    advance: Callable[[], Any],
) -> Mixed:
    """Run from draws of the conditional until `count` draws are worth enough independent ones."""
    length, nominal = max(_SHORTEST, -(-count // _CHAINS)), np.clip(count, 1600, 4000)
    kept = np.empty((length, _CHAINS, target.size), conditional.loc.dtype)
    times = np.full(length, -np.inf)
    entries = sum(leaf.size for leaf in jax.tree.leaves(conditional))
    affordable = effort * _BUDGET / (_CHAINS * (3 * target.density.work() + entries / 2))
    with side_by_side(target) as spread:
        chains = _Chains(spread, target, conditional, rng, advance)
        begin, end = chains.clock, chains.clock + length
        _extend(chains, kept, times, begin, end)
        if chains.weave_if_needed(kept):
            begin, end = end + length // 2, end + 3 * length
            _extend(chains, kept, times, begin, end)
        while True:
            ess, worst, largest = _mixing(kept, np.argsort(times), conditional)
            disagree = not largest < _MAX_R_HAT
            aim = nominal * (_FAIR_SHARE if chains.steps > _COSTLY * affordable else _AMPLE_SHARE)
            ample = ess > aim and not disagree and not chains.stuck
            if ample or chains.steps > affordable or end > effort * _LONGEST:
                break
            if chains.stuck and chains.shorten_steps():
                # What was drawn so far may have missed the narrow place.
                begin, end = end, 2 * end - begin
            else:
                end = begin + math.ceil((end - begin) * np.clip(1.1 * aim / ess, 1.2, 2.6))
                end = min(end, math.ceil(chains.clock * max(1.3, affordable / chains.steps)))
                begin = max(begin, end // 8)
                chains.reframe()
            _extend(chains, kept, times, begin, end)
    fault = None
    if chains.stuck:
        fault = "stuck where the posterior is narrow"
    elif disagree or ess < _LEAST_SHARE * nominal:
        fault = "mixed poorly"
    return Mixed(
        kept.reshape(-1, target.size)[:count],
        fault,
        min(ess, count),
        largest,
        worst,
        chains.clock,
        chains.log_weights,
    )


def _extend(chains: "_Chains", kept: np.ndarray, times: np.ndarray, begin: int, end: int) -> None:
    """Run on to `end`, and leave in `kept` (T, chains, D) draws that are spread evenly from `begin` on.

    Old draws are overwritten in place, since one copy of them is most of a large fit's memory.
    """
    usable = np.flatnonzero(times > begin)
    usable = usable[np.argsort(times[usable])]
    keep = min(len(usable), len(kept) * max(0, chains.clock - begin) // (end - begin))
    free = np.setdiff1d(
        np.arange(len(kept)), usable[np.linspace(len(usable) - 1, 0, keep).round().astype(int)]
    )
    due = np.linspace(max(begin, chains.clock), end, len(free) + 1)[1:]
    for slot, time in zip(free, due, strict=True):
        for _ in range(max(1, round(time) - chains.clock)):
            chains.transition()
        kept[slot], times[slot] = chains.latents(), chains.clock


def _mixing(kept: np.ndarray, order: np.ndarray, conditional: Conditional) -> tuple[float, int, float]:
    """The least effective size, whose it is, and the largest R-hat.

    Every latent is screened by how much its chains' means differ. The worst, with the globals, are then
    judged in full.
    """
    centre = kept[0].mean(0)
    sums, squares = np.zeros((2, *kept.shape[1:]))
    for draws in kept:
        sums += (offsets := draws - centre)
        squares += offsets**2
    between = sums.var(0) / np.maximum(squares.mean(0) - sums.mean(0) ** 2 / len(kept), 1e-300)
    watched = np.union1d(
        np.flatnonzero(conditional.position < len(conditional.loc)), np.argsort(-between)[:_WATCHED]
    )
    draws = kept[:, :, watched][order].swapaxes(0, 1).astype(float)
    spreads = abs(draws - np.median(draws, axis=(0, 1)))
    # An interval's width needs half the effective size that a median does.
    sizes = np.nan_to_num(np.minimum(effective_size(draws), 2 * effective_size(spreads)), nan=1.0)
    return float(sizes.min()), int(watched[sizes.argmin()]), float(r_hat(draws).max())


class _Chains:
    """Warmed-up chains, their common step size, and counts of their transitions and steps."""

    def __init__(
        self,
        spread: Spread,
        target: Target,
        conditional: Conditional,
        rng: np.random.Generator,
        advance: Callable[[], Any],
    ):
        self._spread, self._advance, self._rng, self._rngs = spread, advance, rng, rng.spawn(_GROUPS)
        self._fixed = target, jax.device_put(conditional)
        count, dtype = len(conditional.loc), conditional.loc.dtype
        self._frame = _Frame(np.zeros(count, dtype), np.eye(count, dtype=dtype))
        self._seen: list[np.ndarray] = []
        u = rng.standard_normal((_WEIGHED // _PER_GROUP, _PER_GROUP, target.size), conditional.loc.dtype)
        states = [self._state_at(u[0]), *spread(self._state_at, list(u[1:]))]  # The first compiles.
        self._states, self.log_weights = states[:_GROUPS], cleaned(np.concatenate([s.excess for s in states]))
        self._rejections, self._shortened = np.zeros(_CHAINS, int), 0
        self.clock = self.steps = 0
        self.step_size, self.stuck = 0.5, False
        self._conditional = conditional
        self._weaving: tuple[Hierarchy, np.ndarray] | None = None
        self._tune(_WARMUP // 2, 1.2)
        self.reframe(_WARMUP // 2)

    def reframe(self, transitions: int = 6) -> None:
        """Fit the globals' frame to what the chains have seen, since a skewed marginal is wider than its top.

        As in nutpie, the covariance is the geometric mean of that of the positions and the inverse of that of
        the gradients. That widens a direction only as far as steps can follow.
        """
        if self._weaving:  # Gradients and refusals in the neck say nothing of the rest.
            return
        if count := len(self._frame.centre):
            seen, self._seen = np.concatenate(self._seen[len(self._seen) // 3 :], dtype=float), []
            positions, gradients = (np.cov(x.T) + 0.02 * np.eye(count) for x in np.hsplit(seen, 2))
            half, inverse_half = _power(gradients, 0.5), _power(gradients, -0.5)
            root = _power(inverse_half @ _power(half @ positions @ half, 0.5) @ inverse_half, 0.5)
            centre, (old_centre, old_root) = seen[:, :count].mean(0), self._frame
            moved = (old_centre + old_root @ centre, old_root @ root)
            self._frame = _Frame(*(x.astype(old_root.dtype) for x in moved))
            for state in self._states:
                state.u[:, :count] = np.linalg.solve(root, (state.u[:, :count] - centre).T).T
            self._states = self._spread(self._state_at, [state.u for state in self._states])
        self._tune(transitions, 0.6)

    def _tune(self, transitions: int, rate: float) -> None:
        """Set the step size. Dual averaging would need longer, and the chains' mean is a precise signal."""
        end, stuck, warming = self.clock + 10 * transitions, self.stuck, self.clock < _WARMUP
        while transitions > 0 and self.clock < end:
            miss = self.transition() - _ACCEPTANCE
            largest = _TURN if not self._shortened else self.step_size
            self.step_size = min(largest, self.step_size * math.exp(miss * rate))
            transitions -= miss > -0.3
            if warming:
                self._replace_stragglers()
        self.stuck = stuck

    def weave_if_needed(self, kept: np.ndarray) -> bool:
        """Add interweaving to each transition, if the draws (T, chains, D) have missed a funnel's neck."""
        target, thetas = self._fixed[0], kept.reshape(-1, kept.shape[-1])
        globals_ = self._conditional.position < len(self._frame.centre)
        if thetas[:, globals_].std(0).max(initial=0) < _FIRMLY_POSITIVE:
            return False
        if hierarchy := find_hierarchy(target):
            picked = thetas[self._rng.choice(len(thetas), 16 * _CHAINS, replace=False)]
            if misses_a_neck(target, hierarchy, thetas, picked, self._rng):
                self._weaving, self.stuck = (hierarchy, thetas.std(0)), False
        return self._weaving is not None

    def _weave(self, hierarchy: Hierarchy, spreads: np.ndarray) -> np.ndarray:
        """Interweave every chain, and say which of them (chains,) moved."""
        before, count = self.latents(), len(self._frame.centre)
        thetas = interweave(self._fixed[0], hierarchy, before, 2 * spreads, self._rng)
        u = self._conditional.whiten(thetas).astype(thetas.dtype)
        u[:, :count] = np.linalg.solve(self._frame.root, (u[:, :count] - self._frame.centre).T).T
        pairs = zip(np.split(u, _GROUPS), np.split(thetas, _GROUPS), strict=True)
        self._states = [self._state_at(u)._replace(theta=theta.copy()) for u, theta in pairs]
        self.steps += 1 + MOVES // 3
        return (thetas != before).any(axis=1)

    def latents(self) -> np.ndarray:
        return np.concatenate([state.theta for state in self._states])

    def shorten_steps(self) -> bool:
        """Halve the step size, if that has not been tried too often."""
        if self._shortened == 3:
            return False
        self.step_size, self._shortened, self.stuck = self.step_size / 2, self._shortened + 1, False
        self._rejections[:] = 0
        return True

    def transition(self) -> float:
        """Move every chain once, and give the mean probability of acceptance."""
        # The mean number of steps is not a whole number, so that the turn does not depend on their size.
        steps = int(np.clip(_TURN / self.step_size + self._rng.random(), 1, _MOST_STEPS))
        size = min(self.step_size, 1.2 * _TURN / steps)
        results = self._spread(lambda group: self._move(group, size, steps), range(_GROUPS))
        probability, accepted = map(np.concatenate, zip(*results, strict=True))
        if self._weaving:
            accepted |= self._weave(*self._weaving)
        self._rejections = np.where(accepted, 0, self._rejections + 1)
        self.stuck |= bool(self._rejections.max() >= _STUCK)
        self.clock, self.steps = self.clock + 1, self.steps + steps
        count = len(self._frame.centre)
        self._seen += [np.hstack([s.u[:, :count], s.force[:, :count] - s.u[:, :count]]) for s in self._states]
        self._advance()
        return float(probability.mean())

    def _move(self, group: int, size: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
        rng, state = self._rngs[group], self._states[group]
        sizes = (size * rng.uniform(0.65, 1.15, (_PER_GROUP, 1))).astype(state.u.dtype)
        proposal, log_ratio = self._propose(
            state, rng.standard_normal(state.u.shape, state.u.dtype), sizes, steps
        )
        probability = np.exp(np.minimum(0, np.nan_to_num(log_ratio, nan=-np.inf, posinf=0)))
        accepted = rng.random(_PER_GROUP) < probability
        for old, new in zip(state, proposal, strict=True):
            old[accepted] = new[accepted]
        return probability, accepted

    def _state_at(self, u: np.ndarray) -> _State:
        state = self._propose(_State(u, u, u[:, 0], u), u, np.zeros_like(u[:, :1]), 1)[0]
        return _State(*map(np.array, state))

    def _replace_stragglers(self) -> None:
        """In the warm-up, move a chain that began somewhere hopeless to the liveliest of its group."""
        for state, rejections in zip(self._states, np.split(self._rejections, _GROUPS), strict=True):
            lost = (rejections >= rejections.min() + 6) | ~np.isfinite(state.excess)
            for array in state:
                array[lost] = array[rejections.argmin()]
            rejections[lost] = rejections.min()

    def _propose(
        self, state: _State, momentum: np.ndarray, sizes: np.ndarray, steps: int
    ) -> tuple[_State, np.ndarray]:
        return jax.device_get(_trajectory(*self._fixed, self._frame, state, momentum, sizes, np.int32(steps)))


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**power @ vectors.T


@compiled
def _trajectory(
    target: Target,
    conditional: Conditional,
    frame: _Frame,
    first: _State,
    momentum: jax.Array,
    sizes: jax.Array,
    steps: Any,
) -> tuple[_State, jax.Array]:
    """Proposals, and the logs (C,) of their acceptance ratios."""

    def latents(u: jax.Array) -> tuple[jax.Array, jax.Array]:
        t, z = jnp.split(u, [len(frame.centre)], axis=1)
        u = jnp.concatenate([frame.centre + matmul(t, frame.root.T), z], axis=1)
        return conditional.transform(u), conditional.growth(u)

    def state_at(u: jax.Array) -> _State:
        (theta, growth), pull_back = jax.vjp(latents, u)
        batch = target.density.quickest_batch(len(u))
        log_p, slopes = jax.lax.map(jax.value_and_grad(target.log_density), theta, batch_size=batch)
        return _State(
            u, theta, log_p + growth + (u**2).sum(1) / 2, pull_back((slopes, jnp.ones_like(growth)))[0] + u
        )

    def step(_: int, carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
        state, momentum = carry
        momentum += sizes / 2 * state.force
        moved = state_at(jnp.cos(sizes) * state.u + jnp.sin(sizes) * momentum)
        return moved, jnp.cos(sizes) * momentum - jnp.sin(sizes) * state.u + sizes / 2 * moved.force

    last, final = jax.lax.fori_loop(0, steps, step, (first, momentum))
    normal = (first.u - last.u) * (first.u + last.u) + (momentum - final) * (momentum + final)
    log_ratio = last.excess - first.excess + normal.sum(1) / 2
    return last, jnp.where(jnp.isfinite(last.excess), log_ratio, -jnp.inf)
