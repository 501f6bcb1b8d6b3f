"""Run Hamiltonian chains from a guide's draws until they are worth enough independent ones."""

import math
import sys
from typing import NamedTuple

import numpy as np

from sivi_numpyro.diagnostics.chains import split_by_chain
from sivi_numpyro.gaussian.declared.tabulated import Tabulated
from sivi_numpyro.gaussian.factors import Gaussian
from sivi_numpyro.gaussian.whitening import Moving
from sivi_numpyro.inference import route
from sivi_numpyro.inference.hmc.adaptation import Mass, Moments
from sivi_numpyro.inference.hmc.coordinates import NonCentred, Whitened, misses_a_neck
from sivi_numpyro.inference.hmc.funnel import Funnel
from sivi_numpyro.inference.hmc.kernel import Kernel
from sivi_numpyro.inference.hmc.review import Refine, Review
from sivi_numpyro.inference.progress import Progress
from sivi_numpyro.inference.verdict import Mixing, mixing
from sivi_numpyro.machine import light_blas
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import BATCH, DECLARED_BATCH, batch_width

# Transitions in one window of the warm-up.
_WINDOW = 8
# The fewest draws that a chain keeps, from which its mixing can be judged.
_SHORTEST = 32
# Where few draws are asked for, they come from so few chains that each has this many.
_SHORTEST_RETURNED = 16
# So many rejections in a row do not happen by chance: the chain is in a place too narrow for its steps.
_STUCK = 10
# How often the step size may be halved for chains that stick or diverge.
_MOST_HALVINGS = 3
# While its coordinates may change, a declared model's step size is tuned at this rate over the chains' age.
_TUNING = 8.0
# Latents that are judged in full, and the most that get a dense mass matrix.
_WATCHED = 64


class ChainDraws(NamedTuple):
    """Unconstrained draws (S, D) chain after chain, their mixing, the chains' faults, and their length."""

    draws: np.ndarray
    mixing: Mixing
    faults: list[str]
    transitions: int


def num_chains(target: Target, count: int) -> int:
    """How many chains to run for `count` draws: a few dozen, or a wide batch where that costs no more."""
    width = batch_width(target.density)
    most = 2 * DECLARED_BATCH if target.declared and width <= BATCH else max(32, width)
    return _sharing(route.judged_draws(count), most)


def _sharing(count: int, most: int) -> int:
    """Nearly `most` chains, which share `count` draws equally if any can: ArviZ takes no others whole."""
    return next((chains for chains in range(most, 3 * most // 4, -1) if count % chains == 0), most)


def run_chains(
    target: Target,
    gaussian: Gaussian | Moving,
    first: np.ndarray,
    trained: np.ndarray | None,
    count: int,
    effort: float,
    rng: np.random.Generator,
    progress: Progress,
    may_agree: bool = True,
    refine: Refine | None = None,
) -> ChainDraws:
    """Draw `count` times from chains that set out from `first` (chains, D), in the start's coordinates.

    Draws (S, D) from a `trained` guide give the first mass matrix, which halves the warm-up. Without
    `may_agree` the posterior is known to have several modes, and chains that lie apart are not waited for.
    From time to time they take the coordinates that `refine` makes from their draws.
    """
    returned = _sharing(count, int(np.clip(count // _SHORTEST_RETURNED, 1, len(first))))
    length = max(_SHORTEST, -(-route.judged_draws(count) // len(first)), -(-count // returned))
    by_chain, times = np.empty((len(first), length, target.size), first.dtype), np.full(length, -np.inf)
    kept = by_chain.swapaxes(0, 1)
    step_work = len(first) * route.draw_work(target, gaussian) / effort
    most_steps = min(route.CHAINS_BUDGET / step_work, effort * route.MOST_STEPS)
    with light_blas(1), np.errstate(all="ignore"):
        progress.stage("Chains")
        chains = _Chains(target, gaussian, first, length, most_steps, rng, progress, refine)
        chains.warm_up(trained)
        begin, end = chains.clock, chains.clock + length
        chains.extend(kept, times, begin, end)
        if chains.interweave_if_needed(kept, begin):
            begin, end = chains.clock, chains.clock + length
            chains.extend(kept, times, begin, end)
        while True:
            while chains.sound_since > begin:
                begin, end = chains.clock, chains.clock + length
                chains.extend(kept, times, begin, end)
            mixed = _mixing(kept, np.argsort(times), chains.watched)
            spent, size = chains.steps * step_work, np.nan_to_num(mixed.min_ess, nan=1.0)
            aim, troubled = route.effective_size_wanted(count, spent), chains.trouble(begin)
            if size > aim and mixed.agree and not troubled:
                break
            if not (may_agree or mixed.agree):
                break
            if chains.steps > most_steps:
                break
            if troubled and (chains.interweave_if_needed(kept, begin) or chains.halve_step()):
                # What was drawn so far may have missed the narrow place.
                begin, end = chains.clock, chains.clock + max(length, (end - begin) // 2)
                chains.sound_since = begin
            elif troubled and size > aim:
                break
            else:
                wanted = (end - begin) * max(1.15, 1.1 * aim / size)
                chains.report = f"effective size {size:,.0f} of {aim:,.0f}", begin + wanted
                end = begin + math.ceil(min(wanted, 3 * (end - begin)))
                end = min(end, math.ceil(chains.clock * max(1.15, route.CHAINS_BUDGET / spent)))
                begin = max(begin, end // 10)
                chains.adapt(_WINDOW // 2)
            chains.extend(kept, times, begin, end)
    faults = troubled + mixed.faults(route.least_effective_size(count))
    draws = _thinned(by_chain[:returned], np.argsort(times), count)
    # The verdict rests on all that was kept, but the figures are those of the draws that are returned.
    if count < len(first) * length:
        shown = split_by_chain(draws, returned).swapaxes(0, 1)
        mixed = _mixing(shown, np.arange(len(shown)), chains.watched)._replace(slowest=mixed.slowest)
    return ChainDraws(draws, mixed._replace(min_ess=min(mixed.min_ess, count)), faults, chains.clock)


def _thinned(by_chain: np.ndarray, order: np.ndarray, count: int) -> np.ndarray:
    """`count` draws (count, D), chain after chain and evenly spread in time. They overwrite `by_chain`."""
    draws = by_chain.reshape(-1, by_chain.shape[-1])[:count]
    for chain, rows in zip(by_chain, np.array_split(np.arange(count), len(by_chain)), strict=True):
        draws[rows] = chain[order[np.linspace(0, len(order) - 1, len(rows)).round().astype(int)]]
    return draws


def _mixing(kept: np.ndarray, order: np.ndarray, watched: np.ndarray) -> Mixing:
    """Judge the latents that are `watched`, and those whose means differ most between the chains."""
    centre = kept[0].mean(0)
    sums, squares = np.zeros((2, *kept.shape[1:]))
    for draws in kept:
        sums += (offsets := draws - centre)
        squares += offsets**2
    between = sums.var(0) / np.maximum(squares.mean(0) - sums.mean(0) ** 2 / len(kept), 1e-300)
    watched = np.union1d(watched, np.argsort(-between)[:_WATCHED])
    mixed = mixing(kept[:, :, watched][order].swapaxes(0, 1))
    return mixed._replace(slowest=int(watched[mixed.slowest]))


class _Chains:
    """Chains that take each of their kernels in turn, with a record of where they had trouble."""

    def __init__(
        self,
        target: Target,
        gaussian: Gaussian | Moving,
        first: np.ndarray,
        length: int,
        most_steps: float,
        rng: np.random.Generator,
        progress: Progress,
        refine: Refine | None,
    ):
        # Draws from before the transition `sound_since` are not kept, and nor is their trouble counted.
        self.sound_since, self._has_retried = 0, False
        self._length, self._most_steps, self._refine = length, most_steps, refine
        self._target, self._rng, self._progress = target, rng, progress
        self._begin(gaussian, first)
        # Each way to a second kernel is tried once: by a probe for a neck, and on trouble. Declared
        # coefficients have no neck.
        self._untried = set() if isinstance(gaussian, Tabulated) else {False, True}
        # The share of the chains, at each transition, that were stuck or diverged.
        self._troubled: list[float] = []
        self.report: tuple[str, float] = "warming up", math.inf

    @property
    def clock(self) -> int:
        return len(self._troubled)

    @property
    def steps(self) -> int:
        return sum(kernel.steps for kernel in self.kernels)

    def warm_up(self, trained: np.ndarray | None) -> None:
        kernel, self.sound_since = self.kernels[0], sys.maxsize
        if trained is None:
            self._tune(_WINDOW // 2, 1.2, replace=True)
            kernel.moments = Moments(self._target.size, len(kernel.mass.root))
            self._tune(_WINDOW, 0.8, replace=True)
            kernel.adapt()
        else:
            kernel.adapt(Mass.of(trained, len(kernel.mass.root)))
        self._tune(_WINDOW, 0.8, replace=True)
        self.review()
        self.adapt(_WINDOW // 2)
        self.report, self.sound_since = ("first draws", math.inf), self.clock

    def review(self) -> None:
        """Improve a declared model's coordinates if that is due, and give up draws that are unsound."""
        review, is_sticking = self._review, self._rejections >= _STUCK // 2
        if review is None or not review.is_due(is_sticking):
            return
        refined, old = review.improve(is_sticking), self.kernels[0]
        if refined and refined.has_moved:
            self._begin(refined.tabulated, self._rng.standard_normal(old.state.u.shape, old.state.u.dtype))
            self.kernels[0].steps = old.steps
            self.warm_up(None)
            return
        # Trouble that the whole run could not dilute is met now, by shorter steps. Better coordinates get one
        # try before that: with more, a run would at last pass by luck.
        troubled = self._troubled[self.sound_since :]
        is_spoilt = sum(troubled) > route.MOST_TROUBLED * max(self._length, len(troubled))
        may_retry = refined and not self._has_retried
        if is_spoilt and 2 * self.steps < self._most_steps and (may_retry or self.halve_step()):
            self.sound_since, self._has_retried = self.clock, True

    def adapt(self, transitions: int) -> None:
        """Refit each mass matrix to what the chains have seen, and then the step size."""
        # While interweaving, gradients in a funnel's neck would shrink the first mass for all chains.
        self.kernels[-1].adapt()
        self._tune(transitions, 0.6)

    def extend(self, kept: np.ndarray, times: np.ndarray, begin: int, end: int) -> None:
        """Run on to `end`, and leave in `kept` (T, chains, D) draws that are spread evenly from `begin` on.

        Old draws are overwritten in place, since one copy of them is most of a large fit's memory.
        """
        usable = np.flatnonzero(times > begin)
        usable = usable[np.argsort(times[usable])]
        keep = min(len(usable), len(kept) * max(0, self.clock - begin) // (end - begin))
        staying = usable[np.linspace(len(usable) - 1, 0, keep).round().astype(int)]
        free = np.setdiff1d(np.arange(len(kept)), staying)
        due = np.linspace(max(begin, self.clock), end, len(free) + 1)[1:]
        self.report = self.report[0], self.report[1] if self.report[1] < math.inf else end
        for slot, time in zip(free, due, strict=True):
            self.review()
            if self.sound_since > begin:
                return
            for _ in range(max(1, round(time) - self.clock)):
                self._transition(_TUNING / len(self._review.draws) if self._review else 0)
            kept[slot], times[slot] = self.kernels[-1].state.theta, self.clock

    def trouble(self, since: int) -> list[str]:
        """A sign, after the transition `since`, of a part of the posterior too narrow for the steps."""
        share = np.mean(self._troubled[since:])
        complaint = f"{share:.1%} of their transitions diverged or stuck where the posterior is narrow"
        return [complaint] if share > route.MOST_TROUBLED else []

    def halve_step(self) -> bool:
        """Halve the last kernel's step size, if that has not been tried too often."""
        kernel = self.kernels[-1]
        if possible := kernel.halvings < _MOST_HALVINGS:
            kernel.halvings, self._rejections[:] = kernel.halvings + 1, 0
        return possible

    def interweave_if_needed(self, kept: np.ndarray, since: int) -> bool:
        """Add a kernel in which a funnel's neck is wide, if the draws (T, chains, D) miss one.

        Its coordinates are non-centred, by the model's own distributions or else by its curvature.
        """
        if (troubled := bool(self.trouble(since))) not in self._untried or len(self.kernels) > 1:
            return False
        self._untried.remove(troubled)
        target, thetas = self._target, kept.swapaxes(0, 1).reshape(-1, kept.shape[-1])
        coordinates = NonCentred.of(target, thetas) or Funnel.of(target, thetas)
        if coordinates is None or not (troubled or misses_a_neck(target, coordinates, thetas, self._rng)):
            return False
        dense = target.size * (target.size <= _WATCHED)
        points = coordinates.whiten(self.kernels[0].state.theta).astype(thetas.dtype)
        kernel = Kernel(target, coordinates, points, dense, self._rng, largest_gain=10)
        kernel.adapt(Mass.of(coordinates.whiten(thetas[:: -(-len(thetas) // 512)]), dense))
        self.kernels.append(kernel)
        self._tune(_WINDOW, 1.2)
        self.adapt(_WINDOW)
        self.adapt(_WINDOW)
        return True

    def _begin(self, gaussian: Gaussian | Moving, first: np.ndarray) -> None:
        target, self._rejections = self._target, np.zeros(len(first), int)
        if isinstance(gaussian, Moving):
            dense, self.watched = len(gaussian.loc), np.flatnonzero(gaussian.position < len(gaussian.loc))
        else:
            dense, self.watched = target.size * (target.size <= _WATCHED), np.zeros(0, int)
        if isinstance(gaussian, Tabulated):
            self.kernels = [Kernel(target, gaussian, first, dense, self._rng, hyperparameters=dense)]
            self._review = self._refine and Review(self.kernels[0], gaussian, self._refine)
        else:
            self.kernels, self._review = [Kernel(target, Whitened(gaussian), first, dense, self._rng)], None

    def _tune(self, transitions: int, rate: float, replace: bool = False) -> None:
        """Tune step sizes. With `replace`, a chain that began somewhere hopeless joins a livelier one."""
        end = self.clock + 10 * transitions
        while transitions > 0 and self.clock < end:
            # A transition whose steps were far too long does not count.
            transitions -= self._transition(rate) > 0.5
            state, rejections = self.kernels[0].state, self._rejections
            lost = (rejections >= rejections.min() + 6) | ~np.isfinite(state.excess)
            if replace and lost.any() and not lost.all():
                others = self._rng.choice(np.flatnonzero(~lost), lost.sum())
                for array in (*state, rejections):
                    array[lost] = array[others]

    def _transition(self, tuning: float = 0.0) -> float:
        """Move every chain by each kernel, and give the share that the last one moved."""
        moves = []
        for k, kernel in enumerate(self.kernels):
            kernel.move_to(self.kernels[k - 1].state.theta)
            moved, diverged = kernel.transition(tuning * (kernel is self.kernels[-1]))
            moves.append(moved)
        self._rejections = np.where(np.any(moves, axis=0), 0, self._rejections + 1)
        if self._review:
            self._review.draws.append(self.kernels[0].state.theta[:, self.watched])
        # Only the last kernel need pass through a neck.
        self._troubled.append(float(np.mean(diverged | (self._rejections >= _STUCK))))
        self._progress.note(self.report[0], self.clock / self.report[1])
        return float(moves[-1].mean())
