"""Draws without chains, where the coefficients are exactly normal given the hyperparameters h.

    x ~ tabulated conditional q(x | h)        p(y, h, x) / q(x | h) is an unbiased estimate of p(y, h)

So the coefficients integrate out, and adaptive importance sampling fits the few hyperparameters. All rounds
are weighed against the mixture of all their proposals (Cornuet, Marin, Mira and Robert, 2012). The weights
also correct the conditional between its knots.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from sivi_numpyro.gaussian.declared.tables import Tables
from sivi_numpyro.gaussian.declared.tabulated import Tabulated
from sivi_numpyro.inference import route
from sivi_numpyro.inference.mixture import Mixture
from sivi_numpyro.inference.progress import Progress
from sivi_numpyro.inference.sivi import importance
from sivi_numpyro.machine import side_by_side
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import DECLARED_BATCH, batch_width

# A round has this share of the draws that are judged. The weights are judged between these many rounds.
_ROUND_SHARE, _FEWEST_ROUNDS, _MOST_ROUNDS = 0.2, 4, 16
# Each of the first rounds refines the conditional, unless its weights have this efficiency already.
_REFINING_ROUNDS, _GOOD = 3, 0.5
# Weights bear errors in the conditional worse than chains do. On a month of PM10 at 70 stations, the chains'
# tolerance gave weights of 1,000 times the mean, and this fraction of it none over 20.
_CLOSER = 1 / 6
# Below this efficiency chains are quicker.
_HOPELESS = 0.15
# A weight of so many times the mean is checked, and so many of the largest are cut to fit a proposal.
_OUTLIER, _CUT = 20, 12


class Resampled(NamedTuple):
    """Unconstrained draws (S, D) with any repeats side by side, and the `log_weights` of all proposals."""

    draws: np.ndarray
    log_weights: np.ndarray
    effective_size: float


class _Round(NamedTuple):
    """Standardised hyperparameters (S, G) from a `proposal`, their latents, and estimates (S,) of log p."""

    proposal: Mixture
    t: np.ndarray
    thetas: np.ndarray
    estimates: np.ndarray


def resample(
    target: Target, tables: Tables, count: int, rng: np.random.Generator, progress: Progress
) -> Resampled | None:
    """`count` draws, or None if the weights prove unreliable. Either way the `tables` are left refined."""
    proposal, rounds, first = Mixture.standard(len(tables.tabulated.loc)), list[_Round](), 0
    while len(rounds) < _MOST_ROUNDS:
        tabulated = tables.tabulated
        t = proposal.sample(rng, int(_ROUND_SHARE * route.judged_draws(count)))
        rounds.append(_Round(proposal, t, *_estimates(target, tabulated, t, rng)))
        t, log_weights = _weighed(rounds[first:])
        draws, is_early = _posterior_so_far(*_weighed(rounds), rng), len(rounds) <= _REFINING_ROUNDS
        is_poor = is_early and importance.efficiency(log_weights) < _GOOD
        outliers = np.flatnonzero(importance.normalised(log_weights)[-len(rounds[-1].t) :] > _OUTLIER)
        if is_poor or len(outliers):
            # Weights are slow to find a long tail, as of a variance near zero. Chains find it.
            if route.chains_are_cheap(target.work()):
                return None
            usual, odd = (tabulated.loc + one @ tabulated.root.T for one in (draws, rounds[-1].t[outliers]))
            refined = tables.refined(usual, odd, slack=_CLOSER)
            if refined and refined.has_moved:
                return resample(target, tables, count, rng, progress)
            if refined and is_poor:
                first = len(rounds)
            elif refined:
                # At a knot the estimate is nearly exact, which tells true mass from an error of the spline.
                _, own, thetas, estimates = rounds[-1]
                thetas[outliers], estimates[outliers] = _estimates(
                    target, tables.tabulated, own[outliers], rng
                )
                log_weights = _weighed(rounds[first:])[1]
        picked = importance.systematic(log_weights, count, rng)
        size = count**2 / np.square(np.bincount(picked)).sum()
        aim = route.resampled_size_wanted(
            count, len(rounds) * len(rounds[0].t) * route.draw_work(target, tabulated)
        )
        progress.note(f"effective size {size:,.0f} of {aim:,.0f}", size / aim)
        if len(rounds) - first >= _FEWEST_ROUNDS:
            if size >= aim and route.are_sound(
                importance.pareto_k(log_weights), importance.edge_weight(t, log_weights)
            ):
                rows = [theta for one in rounds[first:] for theta in one.thetas]
                # Each round alone follows its own proposal, so the rounds are shuffled together.
                picked = picked[np.argsort(rng.permutation(len(rows))[picked])]
                return Resampled(np.array([rows[k] for k in picked]), log_weights, size)
            if importance.efficiency(log_weights) < _HOPELESS:
                return None
        # A component has about G^2 / 2 parameters.
        proposal = Mixture.of(draws, int(np.clip(len(draws) // (2 * t.shape[1] ** 2), 1, 4)))
    return None


def _weighed(rounds: list[_Round]) -> tuple[np.ndarray, np.ndarray]:
    """All their t (S, G), and its log weights (S,)."""
    t, estimates = np.vstack([one.t for one in rounds]), np.hstack([one.estimates for one in rounds])
    return t, importance.cleaned(estimates - logsumexp([one.proposal.log_density(t) for one in rounds], 0))


def _posterior_so_far(t: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Resample `t`. The largest weights are cut, or a few would collapse it (Koblents and Míguez, 2015)."""
    cut = np.minimum(log_weights, np.sort(log_weights)[-_CUT])
    return t[importance.systematic(cut, int(len(t) * importance.efficiency(cut)), rng)]


def _estimates(
    target: Target, tabulated: Tabulated, t: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Latents (S, D) at standardised hyperparameters `t` (S, G), and estimates (S,) of log p(y, t)."""
    u, estimates = rng.standard_normal((len(t), target.size), tabulated.mean.dtype), np.empty(len(t))
    u[:, : t.shape[1]], width = t, max(DECLARED_BATCH, batch_width(target.density))

    def weigh(rows: slice) -> None:
        log_q = -np.square(u[rows, t.shape[1] :], dtype=float).sum(1) / 2
        u[rows], growth, _ = tabulated.linearised(u[rows])
        estimates[rows] = target.log_densities(u[rows]) + growth - log_q

    side_by_side(weigh, [slice(k, k + width) for k in range(0, len(t), width)], target)
    return u, estimates
