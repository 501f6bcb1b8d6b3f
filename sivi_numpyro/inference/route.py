"""Which stages a fit takes after its Gaussian start. Every threshold is in the table here, with its reason.

    gaussian ──► network ──► rejection or chains        each after the first is skipped where it is not needed
        └──────► importance, or failing that chains     where declared coefficients are exactly normal

Work is counted in array elements computed, at an `effort` of one, so that a seed gives the same fit on any
machine. A core does about 1e10 a second. Efficiency is that of importance weights: 1 for an exact guide.
"""

from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from sivi_numpyro.target.density import Target

# The network
NEARLY_EXACT = 0.9  # With weights this efficient, under 0.05 nats are left to gain.
MOST_UNTRAINED = 400  # Past this many latents a few thousand draws cannot place the mean of a Gaussian.
TRAINING_BUDGET = 3e10  # A few seconds: beyond that, a correction gains more than further training.

# The guide's own draws
CLOSE = 0.8  # Weights this efficient vary too little for a heavy tail to matter.
WORTH_CORRECTING = 0.015  # A smaller KS distance than this is within the chance of 4,000 draws.
TOO_FAR = 0.025  # This distance, and chance, can add up to a wrong interval.

# Rejection
USABLE = 0.3  # Below this efficiency too many draws are refused.
HEAVY_TAIL = 0.7  # Past this Pareto-k weights are unreliable (Vehtari and others, 2024).
CAPS = (1.5, 2.0, 3.0, 4.0, 6.0, 8.0)  # Weights are cut at one of these multiples of their mean,
MISPLACED = 0.005  # the first that misplaces less than this share of the posterior.
WEIGHING_BUDGET = 6e10  # Some seconds, which is about what chains would take in its place.
EVEN = 0.97  # Weights this efficient leave no room for mass beyond the guide's reach.
HEAVY_EDGE = 2.0  # Outermost draws of this mean weight show that there is such mass.

# Chains
CHAINS_BUDGET = 1e12  # A minute or two.
FEWEST_GRADIENTS = 60_000  # The work of a short run, in evaluations of the density.
CHEAP, COSTLY = 2e9, 2e10  # Work that goes unnoticed beside compiling, and work that is felt.
NOMINAL_DRAWS = 4000  # Plans are made for at most this many draws, so that more do not change the route.
FEWEST_JUDGED = 1600  # A quarter of these is the least effective size at which R-hat can be trusted.
MOST_STEPS = 30_000  # Chains that have not mixed by now will not.
MOST_TROUBLED = 0.002  # A larger share of stuck or divergent transitions can hide a tail.

Correction = Literal["none", "rejection", "chains"]


class Evidence(NamedTuple):
    """What a pilot of weighted draws shows of a guide, and what more of them would cost.

    Attributes:
        distance: The largest KS distance by which weighting moves a latent, beyond chance.
        edge_weight: The largest mean weight among the outermost draws of any latent.
        cap: The least of `CAPS` that serves, or None.
        exact: Whether the weights come from all rows.
        density_work, weighing_work: Of the density at one point, and of one weight; infinite if unreliable.
    """

    efficiency: float
    pareto_k: float
    distance: float
    edge_weight: float
    cap: float | None
    exact: bool
    density_work: float
    weighing_work: float

    @property
    def is_close(self) -> bool:
        """Whether the guide's own draws can stand for the posterior."""
        even = self.efficiency > CLOSE or (self.efficiency > 0.5 and self.pareto_k < HEAVY_TAIL)
        return even and self.distance <= TOO_FAR

    @property
    def affords_chains(self) -> bool:
        return FEWEST_GRADIENTS * self.density_work < CHAINS_BUDGET


def draw_work(target: Target, start: Any) -> float:
    """That of a gradient in the coordinates of a `start`."""
    return 3 * target.density.work() + sum(map(np.size, jax.tree.leaves(start))) / 2 + 10 * target.size


def chains_are_cheap(density_work: float) -> bool:
    """Whether a short run of chains costs less than compiling the network, which takes three seconds."""
    return FEWEST_GRADIENTS * density_work < COSTLY


def trains_network(
    *, asked: bool, conditional: bool, size: int, density_work: float, efficiency: float
) -> bool:
    """Whether to train the network, after a start whose weights have this `efficiency`.

    It trains if an option has `asked` for it. Otherwise it is left out where it would cost more than it
    saves: after a `conditional` start, where chains are cheap, and after a small start that is nearly exact.
    """
    is_nearly_exact = size <= MOST_UNTRAINED and efficiency > NEARLY_EXACT
    return asked or not (conditional or chains_are_cheap(density_work) or is_nearly_exact)


def retries_with_network(*, conditional: bool, was_left_out: bool, chains_failed: bool) -> bool:
    """Chains that ran in place of the network may fail on tails or funnels that it would learn.

    After a `conditional` start, their coordinates already follow those.
    """
    return was_left_out and chains_failed and not conditional


def correction(seen: Evidence, misses_a_neck: bool = False) -> Correction:
    """The cheapest correction that is enough, of those within the budget."""
    usable = seen.efficiency > CLOSE or (seen.efficiency > USABLE and seen.pareto_k < HEAVY_TAIL)
    # Weights cannot show mass that the guide never reaches, so any sign of some calls for chains.
    # Where chains are cheap, so does any doubt.
    if seen.affords_chains and seen.efficiency < EVEN:
        doubted = seen.efficiency < NEARLY_EXACT or seen.pareto_k > HEAVY_TAIL - 0.1
        cheap = chains_are_cheap(seen.density_work)
        usable &= not (misses_a_neck or seen.edge_weight > HEAVY_EDGE or (doubted and cheap))
    if usable and not seen.exact and seen.efficiency > CLOSE and seen.distance < WORTH_CORRECTING:
        return "none"
    if usable and seen.cap and seen.cap * NOMINAL_DRAWS * seen.weighing_work < WEIGHING_BUDGET:
        return "rejection"
    return "chains" if seen.affords_chains else "none"


def effective_size_wanted(count: int, spent: float) -> float:
    """What chains aim for, which falls as the work `spent` on them grows."""
    return _nominal(count) * (0.7 if spent < CHEAP else 0.35 if spent < COSTLY else 0.25)


def resampled_size_wanted(count: int, spent: float) -> float:
    """What resampled draws aim for. All latents share it, so it is more than chains ask of their slowest."""
    return count * (0.7 if spent < COSTLY else 0.5)


def are_sound(pareto_k: float, edge_weight: float) -> bool:
    return pareto_k < HEAVY_TAIL and edge_weight < HEAVY_EDGE


def least_effective_size(count: int) -> float:
    """Chains that are worth fewer draws than this are reported."""
    return 0.15 * _nominal(count)


def judged_draws(count: int) -> int:
    """Chains keep enough draws to be judged by, however few are asked for."""
    return max(count, FEWEST_JUDGED)


def _nominal(count: int) -> float:
    return min(judged_draws(count), NOMINAL_DRAWS)
