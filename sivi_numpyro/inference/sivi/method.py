"""The default method of `fit`: semi-implicit variational inference with nothing to tune."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from sivi_numpyro.gaussian.expectations import to_working_precision
from sivi_numpyro.gaussian.factors import Dense, Gaussian
from sivi_numpyro.gaussian.probed.conditional_ascent import TOLERANCE
from sivi_numpyro.gaussian.start import choose_start
from sivi_numpyro.gaussian.warm_start import Start
from sivi_numpyro.gaussian.whitening import Moving, Whitening, no_whitening
from sivi_numpyro.guide import block
from sivi_numpyro.guide.algorithm import Plan
from sivi_numpyro.guide.options import Options, group_size_for
from sivi_numpyro.guide.params import host_rng
from sivi_numpyro.guide.semi_implicit import SemiImplicitGuide
from sivi_numpyro.inference import route
from sivi_numpyro.inference.posterior import Posterior
from sivi_numpyro.inference.progress import Progress
from sivi_numpyro.inference.sivi import correction, importance
from sivi_numpyro.inference.sivi.estimators import Estimator, cheapest_estimator
from sivi_numpyro.inference.sivi.importance import Weighted
from sivi_numpyro.inference.sivi.model_params import estimate_params
from sivi_numpyro.inference.sivi.training import Trainer, train_as_published, train_in_stages
from sivi_numpyro.target.density import Target
from sivi_numpyro.validation import require_count, require_positive


@dataclass(frozen=True, kw_only=True)
class SIVI:
    """Options for `fit(..., method=SIVI(...))`. The defaults are meant to be left alone.

    Attributes:
        guide: Keyword options for `SemiImplicitGuide`, such as `{"noise_dim": 8}`. With `"whiten": False`
            training follows the paper: constant steps until two successive losses are within `tolerance`.
        max_steps: The most optimiser steps to take. Zero gives the Gaussian warm start alone. By default
            up to 12,700, and fewer for a costly model, whose draws are then left to the correction. A
            model with a sparse conditional takes none unless this is given or `correct` is off. Nor does
            one that is cheap or whose warm start is nearly exact, unless any option but `effort` is set;
            `losses` are then the warm start's.
        tolerance: Training stops once doubling its length gains under this many nats.
        learning_rate: Adam's largest step size.
        num_particles: J, the draws per step.
        batch_size: Rows per step, for a model that reads its data through `numpyro.subsample`. By default
            1,024 where there are many rows, and all of them otherwise or without whitening.
        correct: Whether to correct the guide's draws, by rejection or by Markov chains, where its
            importance weights show the need. Without it they are the guide's own.
        effort: Multiplies the work that training and correcting may do. Work is counted in operations, so a
            seed gives the same fit on any number of cores; raise this on a fast machine, or to wait longer.
    """

    guide: Mapping[str, Any] = field(default_factory=dict)
    max_steps: int | None = None
    tolerance: float = 0.04
    learning_rate: float = 5e-3
    num_particles: int = 32
    batch_size: int | None = None
    correct: bool = True
    effort: float = 1.0

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            require_count("max_steps", self.max_steps, least=0)
        require_count("num_particles", self.num_particles)
        require_positive("effort", self.effort)
        require_positive("tolerance", self.tolerance)
        require_positive("learning_rate", self.learning_rate)
        if self.batch_size is not None:
            require_count("batch_size", self.batch_size)

    @classmethod
    def paper(
        cls, *, tolerance: float = 1e-2, max_steps: int = 5000, batch_size: int | None = None, **guide: Any
    ) -> "SIVI":
        """Lee and Lee's Algorithm 1 with their settings; `guide` overrides `SemiImplicitGuide.paper`."""
        return cls(
            guide=Options.PAPER | guide,
            max_steps=max_steps,
            tolerance=tolerance,
            learning_rate=1e-3,
            num_particles=20,
            batch_size=batch_size,
            correct=False,
        )

    def run(self, key: jax.Array, target: Target, *, num_draws: int, progress_bar: bool) -> Posterior:
        """Fit `target`. `fit` calls this."""
        guide, rng = SemiImplicitGuide(target.model, **self.guide), host_rng(key)
        with Progress(progress_bar) as progress:
            progress.stage("Gaussian start")
            estimator, whitening, start = self._prepare(guide, target, progress)
            target, family = estimator.target, guide.options.family(target.layout, whitening)
            exact = family.whitened and estimator.kind == "exact"
            group_size = group_size_for(self.num_particles, None, exact, whitening)
            plan = Plan(family, self.num_particles, guide.options.most_mixing, group_size)
            doubts, tables = (start.problems, start.tables) if start else ((), None)
            for is_retry in (False, True):
                trainer = Trainer(plan, guide.options, estimator, whitening, rng, progress, self.effort)
                pilot, converged = self._train(trainer, start, is_retry)
                result = correction.final_draws(trainer, pilot, num_draws, self.correct, doubts, tables)
                if not route.retries_with_network(
                    conditional=isinstance(whitening.gaussian, Moving),
                    was_left_out=not (trainer.losses or self._asks_for_network),
                    chains_failed=bool(result.problems) and "chains" in result.stages and not doubts,
                ):
                    break
        steps, problems = len(trainer.losses), []
        if tables and not trainer.uses_network:
            whitening = whitening._replace(gaussian=tables.tabulated)
        elif start and not trainer.uses_network and "chains" in result.stages:
            # The guide that is returned is then a Gaussian, and the chains' draws give a better one.
            whitening = _whitening_at(result.draws, start, guide.options, target) or whitening
        # Where the budget ended training, what counts is whether the draws then passed their own check.
        converged = converged or (self.max_steps is None and not result.problems)
        # The correction's own complaint says more than a count of steps that the user never chose.
        if not converged and self.max_steps is not None:
            problems.append(
                f"Training had not converged after {steps} steps. Raise `max_steps` in `SIVI(...)`."
            )
        if trainer.skipped > 0.05 * steps:
            problems.append(
                f"{trainer.skipped} of {steps} steps were skipped because the log-density or its gradient "
                "was not finite. Give each latent a prior whose support is its valid range, or switch on "
                "float64."
            )
        first_stages = {"gaussian": family.whitened, "network": steps > 0}
        return Posterior(
            draws=target.constrain_draws(result.draws),
            method="sivi",
            stages=(*(stage for stage, has_run in first_stages.items() if has_run), *result.stages),
            model=target.model,
            args=target.args,
            kwargs=target.kwargs,
            num_chains=result.num_chains,
            converged=converged,
            problems=(*result.problems, *problems),
            diagnostics={"steps": steps, "skipped_steps": trainer.skipped, **result.diagnostics},
            losses=np.array(trainer.losses) if steps or not start else -np.array(start.elbos),
            params=guide.adopt(target, trainer.weights, whitening),
            guide=guide,
        )

    @property
    def _asks_for_network(self) -> bool:
        """Whether the network is trained even after a start that moves with the globals."""
        return self.max_steps is not None or not self.correct

    def _train(self, trainer: Trainer, start: Start | None, is_retry: bool) -> tuple[Weighted | None, bool]:
        """Train the network if the route says so. Gives the last pilot, and whether training converged."""
        conditional = isinstance(trainer.whitening.gaussian, Moving)
        asked = self._asks_for_network if conditional else replace(self, effort=1.0) != type(self)()
        target = trainer.estimator.target
        trains = partial(
            route.trains_network,
            asked=asked or is_retry,
            conditional=conditional,
            size=target.size,
            density_work=target.work(),
        )
        # The start's own fixed draws show, at no cost, whether a pilot of it could be good enough.
        hoped = (
            importance.efficiency(importance.cleaned(start.residuals.log_weights)) + 0.05
            if start and start.residuals
            else 0
        )
        if not trains(efficiency=hoped):
            untrained = trainer.state
            trainer.use_start()
            if conditional:
                return None, False
            if not trains(efficiency=importance.efficiency((pilot := trainer.pilot()).log_weights)):
                return pilot, True
            trainer.use_network(untrained)
        trainer.progress.stage("Network")
        train = train_in_stages if trainer.plan.family.whitened else train_as_published
        max_steps = trainer.affordable_steps() if self.max_steps is None else self.max_steps
        return train(trainer, self.learning_rate, max_steps, self.tolerance)

    def _prepare(
        self, guide: SemiImplicitGuide, target: Target, progress: Progress
    ) -> tuple[Estimator, Whitening, Start | None]:
        """The whitening, how to estimate the density under it, and the Gaussian start if there is one."""
        if self.batch_size is not None:
            target = Target.build(target.model, target.args, target.kwargs, target.params, self.batch_size)
            if target.rows is None or target.rows.table is None:
                raise ValueError(
                    "`batch_size` needs a model that reads its rows through `numpyro.subsample`."
                )
        family = guide.options.family(target.layout)
        if not family.whitened:
            if target.params:
                raise ValueError("Without whitening, `fit` cannot estimate `numpyro.param` sites: use `SVI`.")
            whitening = no_whitening(target, guide.init_loc_fn)
            return (
                Estimator(
                    target, whitening.gaussian, None, "plain_minibatch" if self.batch_size else "exact"
                ),
                whitening,
                None,
            )
        if target.params:
            target, start, settled = estimate_params(target, guide.init_loc_fn)
        else:
            fixed = not guide.options.adapts or self.batch_size is not None
            tolerance = block.START_TOLERANCE if self._asks_for_network else TOLERANCE
            start = choose_start(
                target, guide.init_loc_fn, fixed=fixed, tolerance=tolerance, note=progress.note
            )
            settled = True
        whitening, expansion = guide.options.whitening(start, target.source.outline)
        if self._asks_for_network:
            whitening = block.on_principal_axes(whitening)
        if (estimator := cheapest_estimator(target, whitening.gaussian, expansion)) is None:
            return replace(self, batch_size=None)._prepare(
                guide, replace(target, prior=None, rows=None), progress
            )
        if not settled:
            problem = "The model's `numpyro.param` values had not settled. Give them priors, or use `SVI`."
            start = start._replace(problems=(*start.problems, problem))
        return estimator, whitening, start


def _whitening_at(draws: np.ndarray, start: Start, options: Options, target: Target) -> Whitening | None:
    """That of a dense `start` with the moments of `draws` (S, D), if they are enough to tell."""
    if start.residuals is None or start.expansion is not None:
        return None
    gaussian = Gaussian.of(draws.astype(float))
    if not isinstance(gaussian.scale, Dense):
        return None
    moved = start._replace(gaussian=to_working_precision(gaussian))
    return options.whitening(moved, target.source.outline)[0]
