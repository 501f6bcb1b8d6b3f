"""From a trained guide to draws that can be trusted, or to a warning that says why not."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sivi_numpyro.gaussian.conditional import Conditional
from sivi_numpyro.inference.sivi import importance, refinement
from sivi_numpyro.inference.sivi.importance import Weighted
from sivi_numpyro.inference.sivi.interweaving import misses_a_neck
from sivi_numpyro.inference.sivi.long_chains import run_long_chains
from sivi_numpyro.inference.sivi.steps import BATCH_DRAWS
from sivi_numpyro.inference.sivi.training import Trainer
from sivi_numpyro.target.hierarchy import find_hierarchy

# Array elements that a correction may compute, at an `effort` of one.
_BUDGET = 6e10
# Plans are made for this many draws, so that asking for more does not change the method.
_NOMINAL_DRAWS = 4000
_CAPS = (1.5, 2.0, 3.0, 4.0, 6.0, 8.0)
_MISPLACED = 0.005
# The KS distance from the posterior, beyond chance, at which the guide's draws are corrected or doubted.
_WORTH_CORRECTING, _TOO_FAR = 0.015, 0.025
# Gradients that one chain needs at the least, the cost of a gradient in densities, and the fewest chains.
_CHAIN_GRADIENTS, _GRADIENT_COST, _FEWEST_CHAINS = 400, 3, 128
# Where the budget allows this many chains they are so cheap that a mild doubt is reason to run them.
_CHEAP_CHAINS = 512
_EVEN = 0.97
_LEAST_ESS = 400

_ADVICE = (
    'Compare with method="nuts", reparameterise (centre or non-centre the hierarchy), or raise `effort` in '
    "`SIVI(...)`."
)


class Corrected(NamedTuple):
    """Unconstrained draws (S, D), with figures and complaints about them."""

    draws: np.ndarray
    diagnostics: dict[str, float]
    problems: list[str]

    @property
    def stages(self) -> tuple[str, ...]:
        """The correction that ran, if any."""
        marks = {"rejection": "rejection_cap", "chains": "max_r_hat"}
        return tuple(stage for stage, mark in marks.items() if mark in self.diagnostics)


def final_draws(
    trainer: Trainer, pilot: Weighted | None, count: int, correct: bool, advance: Callable[[], Any]
) -> Corrected:
    """Check the trainer's guide, by its last `pilot` if there is one, and draw from it."""
    if correct and isinstance(trainer.whitening.gaussian, Conditional):
        result, log_weights = by_long_chains(trainer, count, advance)
    else:
        pilot = pilot or trainer.pilot()
        if correct:
            result = corrected(trainer, pilot, count, advance)
        else:
            result = uncorrected(trainer, pilot, count, advice="Pass `correct=True`.")
        log_weights = pilot.log_weights
    figures = {"efficiency": importance.efficiency(log_weights), "pareto_k": importance.pareto_k(log_weights)}
    return result._replace(diagnostics=figures | result.diagnostics)


def uncorrected(trainer: Trainer, pilot: Weighted, count: int, advice: str = _ADVICE) -> Corrected:
    """The guide's own draws, doubted unless the pilot's weights show that they can stand for the posterior.

    A heavy tail is harmless where the weights hardly vary, and a light one is no comfort where they vary a
    lot. Weights that are even on the whole can still shift one latent far.
    """
    efficiency, pareto_k = importance.efficiency(pilot.log_weights), importance.pareto_k(pilot.log_weights)
    distances, problems = _distances(trainer, pilot), []
    if distances.max() > _TOO_FAR or not (efficiency > 0.8 or (efficiency > 0.5 and pareto_k < 0.7)):
        worst = trainer.estimator.target.layout.name(distances.argmax())
        problems.append(
            f"The guide does not match the posterior closely, so intervals may be wrong, as for '{worst}': "
            f"its importance weights have {efficiency:.0%} efficiency and a Pareto-k of {pareto_k:.2f}, and "
            f"its draws were not corrected. {advice}"
        )
    elif not trainer.weighs_well:
        problems.append(
            "Too many rows are influential for a sample of them to check the guide, and a check on all rows "
            "is too costly. Merge rare levels, or raise `batch_size` or `effort` in `SIVI(...)`."
        )
    return Corrected(trainer.whitening.gaussian.transform(trainer.draws(count)), {}, problems)


def corrected(trainer: Trainer, pilot: Weighted, count: int, advance: Callable[[], None]) -> Corrected:
    """Apply the cheapest correction that is enough, within the budget: none, rejection or short chains."""
    target, gaussian, rng = trainer.estimator.target, trainer.estimator.gaussian, trainer.rng
    log_weights, budget = pilot.log_weights, trainer.effort * _BUDGET
    efficiency, gradients = importance.efficiency(log_weights), budget / target.work() / _GRADIENT_COST
    can_refine = gradients > _FEWEST_CHAINS * _CHAIN_GRADIENTS / 4 and np.any(
        log_weights > importance.NO_WEIGHT
    )
    chains = 2 ** int(np.log2(np.clip(gradients / (4 * _CHAIN_GRADIENTS), _FEWEST_CHAINS, 2048)))
    thetas, pareto_k = gaussian.transform(pilot.draws), importance.pareto_k(log_weights)
    usable = efficiency > 0.8 or (efficiency > 0.3 and pareto_k < 0.7)
    hierarchy = None
    # Weights cannot show mass that the guide never reaches, so any sign of some calls for chains.
    if can_refine and efficiency < _EVEN:
        is_close = pareto_k < 0.6 and efficiency > importance.NEARLY_EXACT
        usable &= importance.edge_weight(thetas, log_weights) < 2 and (is_close or chains < _CHEAP_CHAINS)
        if not usable or efficiency < importance.NEARLY_EXACT:
            hierarchy = find_hierarchy(target)
            if usable and hierarchy:
                weights = importance.normalised(log_weights)
                picked = thetas[rng.choice(len(thetas), chains, p=weights / weights.sum())]
                usable = not misses_a_neck(target, hierarchy, thetas, picked, rng)
    if usable:
        if not trainer.exact and efficiency > 0.8 and _distances(trainer, pilot).max() < _WORTH_CORRECTING:
            return uncorrected(trainer, pilot, count)
        for cap in _CAPS:
            affordable = trainer.weighs_well and cap * _NOMINAL_DRAWS * trainer.weighing_work() < budget
            if affordable and importance.mass_above(log_weights, cap) < _MISPLACED:
                u = importance.thin_by_rejection(
                    partial(trainer.weighted_draws, rng), log_weights, cap, count, rng
                )
                return Corrected(gaussian.transform(u), {"rejection_cap": cap}, [])
    if not can_refine:
        return uncorrected(trainer, pilot, count)
    pool = importance.joined(trainer.weighted_draws(rng) for _ in range(min(4, 8 * chains // BATCH_DRAWS)))
    first = importance.resampled(*pool, count=chains, rng=rng)
    result = refinement.refine(target, gaussian, first, count, gradients, rng, advance, hierarchy)
    problems = []
    if result.fault or result.min_ess < min(_LEAST_ESS, count / 4):
        problems.append(
            "The guide does not match the posterior closely, and the short Markov chains that correct its "
            f"draws {result.fault or 'mixed poorly'}, so intervals may be wrong, as for "
            f"'{target.layout.name(result.worst)}'. {_ADVICE}"
        )
    return Corrected(
        result.draws,
        {"refinement_steps": result.transitions, "min_ess": result.min_ess, "max_r_hat": result.max_r_hat},
        problems,
    )


def by_long_chains(trainer: Trainer, count: int, advance: Callable[[], Any]) -> tuple[Corrected, np.ndarray]:
    """Exact draws under a `Conditional`, and the log weights of some of its own."""
    target, conditional = trainer.estimator.target, trainer.estimator.gaussian
    mixed = run_long_chains(target, conditional, count, trainer.effort, trainer.rng, advance)
    problem = (
        f"The Markov chains that correct the guide's draws {mixed.fault}, so intervals may be wrong, as for "
        f"'{target.layout.name(mixed.worst)}', whose effective sample size is {mixed.min_ess:.0f}. {_ADVICE}"
    )
    diagnostics = {
        "refinement_steps": mixed.transitions,
        "min_ess": mixed.min_ess,
        "max_r_hat": mixed.max_r_hat,
    }
    return Corrected(mixed.draws, diagnostics, [problem] if mixed.fault else []), mixed.log_weights


def _distances(trainer: Trainer, pilot: Weighted) -> np.ndarray:
    return importance.distances(trainer.whitening.gaussian.transform(pilot.draws), pilot.log_weights)
