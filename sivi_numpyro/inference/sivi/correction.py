"""From a guide to draws that can be trusted, or to a warning that says why not."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sivi_numpyro.gaussian.declared.tables import Tables
from sivi_numpyro.gaussian.faults import SEVERAL_MODES
from sivi_numpyro.gaussian.whitening import Moving
from sivi_numpyro.inference import route
from sivi_numpyro.inference.hmc.chains import num_chains, run_chains
from sivi_numpyro.inference.hmc.coordinates import NonCentred, misses_a_neck
from sivi_numpyro.inference.sivi import importance, marginal
from sivi_numpyro.inference.sivi.importance import Weighted
from sivi_numpyro.inference.sivi.training import Trainer
from sivi_numpyro.machine import light_blas

_ADVICE = (
    'Compare with method="nuts", reparameterise (centre or non-centre the hierarchy), or raise `effort` in '
    "`SIVI(...)`."
)


class Corrected(NamedTuple):
    """Unconstrained draws (S, D), the correction that ran if any, and figures and complaints about them."""

    draws: np.ndarray
    stages: tuple[str, ...]
    diagnostics: dict[str, float]
    problems: list[str]

    @property
    def num_chains(self) -> int:
        """The chains that the draws hold, one after another."""
        return int(self.diagnostics.get("chains", 1))


def final_draws(
    trainer: Trainer,
    pilot: Weighted | None,
    count: int,
    correct: bool,
    doubts: Sequence[str] = (),
    tables: Tables | None = None,
) -> Corrected:
    """Check the trainer's guide, by its last `pilot` if there is one, and draw from it.

    The start's `doubts` come first among the problems, and any `tables` are its own too.
    """
    target = trainer.estimator.target
    if correct and tables and tables.is_normal and not trainer.uses_network:
        trainer.progress.stage("Importance sampling")
        with light_blas(1), np.errstate(all="ignore"):
            if found := marginal.resample(target, tables, count, trainer.rng, trainer.progress):
                figures = _figures(found.log_weights) | {"min_ess": found.effective_size}
                return Corrected(found.draws, ("importance",), figures, [*doubts])
        trainer.whitening = trainer.whitening._replace(gaussian=tables.tabulated)
    trainer.progress.stage("Checking")
    if correct and isinstance(trainer.whitening.gaussian, Moving):
        # Among so many latents small errors add up, and weights are useless however good each marginal is.
        pilot = pilot or trainer.weighted_draws(trainer.rng, 3 * num_chains(target, count))
        result = _by_chains(trainer, pilot, count, refine=tables.refined if tables else None)
    else:
        pilot = pilot or trainer.pilot()
        seen = _evidence(trainer, pilot)
        choice = _choose(trainer, pilot, seen) if correct else "none"
        if choice == "chains":
            result = _by_chains(trainer, pilot, count, may_agree=SEVERAL_MODES not in doubts)
        elif choice == "rejection":
            result = _by_rejection(trainer, pilot, seen, count)
        else:
            result = _as_drawn(trainer, pilot, seen, count, _ADVICE if correct else "Pass `correct=True`.")
    figures = _figures(pilot.log_weights) | result.diagnostics
    return result._replace(diagnostics=figures, problems=[*doubts, *result.problems])


def _figures(log_weights: np.ndarray) -> dict[str, float]:
    return {"efficiency": importance.efficiency(log_weights), "pareto_k": importance.pareto_k(log_weights)}


def _evidence(trainer: Trainer, pilot: Weighted) -> route.Evidence:
    thetas, log_weights = trainer.whitening.gaussian.transform(pilot.draws), pilot.log_weights
    caps = (cap for cap in route.CAPS if importance.mass_above(log_weights, cap) < route.MISPLACED)
    anywhere = np.any(log_weights > importance.NO_WEIGHT)
    return route.Evidence(
        importance.efficiency(log_weights),
        importance.pareto_k(log_weights),
        importance.distances(thetas, log_weights).max(),
        importance.edge_weight(thetas, log_weights),
        next(caps, None),
        trainer.exact,
        trainer.estimator.target.work() / trainer.effort if anywhere else np.inf,
        trainer.weighing_work() / trainer.effort if trainer.weighs_well else np.inf,
    )


def _choose(trainer: Trainer, pilot: Weighted, seen: route.Evidence) -> route.Correction:
    """The route's choice. The search for a funnel's neck is costly, so it runs only if it matters."""
    target, choice = trainer.estimator.target, route.correction(seen)
    if seen.efficiency > route.NEARLY_EXACT or choice == route.correction(seen, misses_a_neck=True):
        return choice
    picked = importance.resampled(*pilot, count=len(pilot.draws) // 2, rng=trainer.rng)
    thetas = trainer.whitening.gaussian.transform(picked)
    coordinates = NonCentred.of(target, thetas)
    return route.correction(
        seen, bool(coordinates and misses_a_neck(target, coordinates, thetas, trainer.rng))
    )


def _as_drawn(trainer: Trainer, pilot: Weighted, seen: route.Evidence, count: int, advice: str) -> Corrected:
    gaussian, problems = trainer.whitening.gaussian, []
    if not seen.is_close:
        worst = importance.distances(gaussian.transform(pilot.draws), pilot.log_weights).argmax()
        problems.append(
            "The guide does not match the posterior closely, so intervals may be wrong, as for "
            f"'{trainer.estimator.target.layout.name(worst)}': its importance weights have "
            f"{seen.efficiency:.0%} efficiency and a Pareto-k of {seen.pareto_k:.2f}, and its draws were not "
            f"corrected. {advice}"
        )
    elif not trainer.weighs_well:
        problems.append(
            "Too many rows are influential for a sample of them to check the guide, and a check on all rows "
            "is too costly. Merge rare levels, or raise `batch_size` or `effort` in `SIVI(...)`."
        )
    return Corrected(gaussian.transform(trainer.draws(count)), (), {}, problems)


def _by_rejection(trainer: Trainer, pilot: Weighted, seen: route.Evidence, count: int) -> Corrected:
    assert seen.cap is not None
    trainer.progress.stage("Rejection")
    propose = partial(trainer.weighted_draws, trainer.rng)
    u = importance.thin_by_rejection(propose, pilot.log_weights, seen.cap, count, trainer.rng)
    return Corrected(trainer.whitening.gaussian.transform(u), ("rejection",), {"rejection_cap": seen.cap}, [])


def _by_chains(
    trainer: Trainer, pilot: Weighted, count: int, may_agree: bool = True, refine: Any = None
) -> Corrected:
    target, gaussian, rng = trainer.estimator.target, trainer.whitening.gaussian, trainer.rng
    chains = num_chains(target, count)
    first = np.resize(importance.resampled(*pilot, count=chains, rng=rng), (chains, target.size))
    trained = pilot.draws if trainer.uses_network else None
    sampled = run_chains(
        target, gaussian, first, trained, count, trainer.effort, rng, trainer.progress, may_agree, refine
    )
    problem = (
        "The Markov chains that correct the guide's draws mixed poorly, so intervals may be wrong, as for "
        f"'{target.layout.name(sampled.mixing.slowest)}': {'; '.join(sampled.faults)}. {_ADVICE}"
    )
    diagnostics = {"refinement_steps": sampled.transitions, **sampled.mixing.diagnostics()}
    problems = [problem] if sampled.faults else []
    return Corrected(sampled.draws, ("chains",), diagnostics, problems)
