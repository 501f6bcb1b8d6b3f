"""From a trained guide to draws that can be trusted, or to a warning that says why not."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sivi_numpyro.inference.sivi import importance, refinement
from sivi_numpyro.inference.sivi.steps import BATCH_DRAWS
from sivi_numpyro.inference.sivi.training import Trainer

# Array elements that a correction may compute: about twenty seconds on two CPU cores.
_BUDGET = 6e10
# Plans are made for this many draws, so that asking for more does not change the method.
_NOMINAL_DRAWS = 4000
_CAPS = (1.5, 2.0, 3.0, 4.0, 6.0, 8.0)
_MISPLACED = 0.005
# Gradients that one chain needs at the least, the cost of a gradient in densities, and the fewest chains.
_CHAIN_GRADIENTS, _GRADIENT_COST, _FEWEST_CHAINS = 400, 3, 128
_LEAST_ESS = 200

_ADVICE = 'Compare with method="nuts", or reparameterise (centre or non-centre the hierarchy).'


class Corrected(NamedTuple):
    """Unconstrained draws (S, D), with figures and complaints about them."""

    draws: np.ndarray
    diagnostics: dict[str, float]
    problems: list[str]


def guide_is_close(log_weights: np.ndarray) -> bool:
    """Whether the guide's own draws can stand for the posterior.

    A heavy tail is harmless where the weights hardly vary, and a light one is no comfort where they vary
    a lot, so Pareto-k alone would give both kinds of wrong answer.
    """
    efficiency = importance.efficiency(log_weights)
    return efficiency > 0.8 or (efficiency > 0.5 and importance.pareto_k(log_weights) < 0.7)


def uncorrected(trainer: Trainer, log_weights: np.ndarray, count: int) -> Corrected:
    """The guide's own draws."""
    problem = (
        "The guide does not match the posterior closely, so intervals may be wrong: its importance weights "
        f"have {importance.efficiency(log_weights):.0%} efficiency and a Pareto-k of "
        f"{importance.pareto_k(log_weights):.2f}, and its draws were not corrected. {_ADVICE}"
    )
    return Corrected(
        trainer.whitening.gaussian.transform(trainer.draws(count)),
        {},
        [] if guide_is_close(log_weights) else [problem],
    )


def corrected(
    trainer: Trainer, log_weights: np.ndarray, count: int, advance: Callable[[], None]
) -> Corrected:
    """Apply the cheapest correction that is enough, within the budget: none, rejection or short chains."""
    efficiency = importance.efficiency(log_weights)
    if not trainer.exact and efficiency > 0.8:
        return uncorrected(trainer, log_weights, count)
    target = trainer.estimator.target
    densities = _BUDGET / target.work()
    can_reject = densities > 2 * _NOMINAL_DRAWS
    if can_reject and efficiency > 0.3 and (efficiency > 0.8 or importance.pareto_k(log_weights) < 0.7):
        for cap in _CAPS:
            if importance.mass_above(log_weights, cap) < _MISPLACED and cap * _NOMINAL_DRAWS < densities:
                propose = partial(trainer.weighted_draws, trainer.rng)
                u = importance.thin_by_rejection(propose, log_weights, cap, count, trainer.rng)
                return Corrected(trainer.whitening.gaussian.transform(u), {"rejection_cap": cap}, [])
    gradients = densities / _GRADIENT_COST
    if gradients < _FEWEST_CHAINS * _CHAIN_GRADIENTS / 4 or not np.any(log_weights > importance.NO_WEIGHT):
        return uncorrected(trainer, log_weights, count)
    chains = 2 ** int(np.log2(np.clip(gradients / (4 * _CHAIN_GRADIENTS), _FEWEST_CHAINS, 2048)))
    pool = [trainer.weighted_draws(trainer.rng) for _ in range(min(4, 8 * chains // BATCH_DRAWS))]
    first = importance.resampled(*map(np.concatenate, zip(*pool, strict=True)), count=chains, rng=trainer.rng)
    result = refinement.refine(
        target, trainer.whitening.gaussian, first, count, gradients, trainer.rng, advance
    )
    problems = []
    if not result.settled or result.min_ess < min(_LEAST_ESS, count / 2):
        fault = "mixed poorly" if result.settled else "were still drifting"
        problems.append(
            "The guide does not match the posterior closely, and the short Markov chains that correct its "
            f"draws {fault}, so intervals may be wrong. {_ADVICE}"
        )
    return Corrected(
        result.draws, {"refinement_steps": result.transitions, "min_ess": result.min_ess}, problems
    )
