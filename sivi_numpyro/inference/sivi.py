"""The default method of `fit`: semi-implicit variational inference with nothing to tune."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from sivi_numpyro.guide.bound import group_size_for
from sivi_numpyro.guide.frame import identity_frame, whitened_frame
from sivi_numpyro.guide.options import Options, require_count, require_positive
from sivi_numpyro.guide.semi_implicit import SemiImplicitGuide
from sivi_numpyro.guide.store import host_rng
from sivi_numpyro.guide.target import Target
from sivi_numpyro.guide.warm_start import warm_start
from sivi_numpyro.inference import importance
from sivi_numpyro.inference.estimators import Estimator, cheapest_estimator
from sivi_numpyro.inference.posterior import Posterior
from sivi_numpyro.inference.steps import Plan
from sivi_numpyro.inference.training import Trainer, train_as_published, train_in_stages


@dataclass(frozen=True, kw_only=True)
class SIVI:
    guide: Mapping[str, Any] = field(default_factory=dict)
    max_steps: int = 12_600
    tolerance: float = 0.03
    learning_rate: float = float(os.environ.get("LR", 5e-3))
    num_particles: int = 32
    batch_size: int | None = None
    correct: bool = True

    @classmethod
    def paper(cls, *, tolerance=1e-2, max_steps=5000, batch_size=None, **guide) -> "SIVI":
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
        guide, rng = SemiImplicitGuide(target.model, **self.guide), host_rng(key)
        options = guide._options
        family = options.family(target.layout)
        if self.batch_size is not None:
            target = Target.build(target.model, target.args, target.kwargs, target.params, self.batch_size)
        if family.whitened:
            start = warm_start(target, guide.init_loc_fn)
            frame, expansion = whitened_frame(start, family.noise_dim)
            estimator = cheapest_estimator(target, frame.gaussian, expansion)
        else:
            frame, expansion = identity_frame(np.zeros(target.size)), None
            estimator = Estimator(
                target, frame.gaussian, None, "exact" if self.batch_size is None else "plain_minibatch"
            )
        group = group_size_for(self.num_particles, None, family.whitened and estimator.kind == "exact")
        plan = Plan(family, self.num_particles, options.most_mixing, group)
        trainer = Trainer(
            plan,
            options,
            estimator,
            0.0 if expansion is None else float(expansion.value),
            frame,
            family.initial_weights(rng, frame),
            rng,
            lambda n, loss: None,
        )
        train = train_in_stages if family.whitened else train_as_published
        log_weights, converged = train(trainer, self.learning_rate, self.max_steps, self.tolerance)
        cap = 0
        if self.correct and trainer.exact:
            cap = next(
                (c for c in (1.5, 2, 3, 4, 6, 8, 12) if importance.mass_above(log_weights, c) < 0.005), 16
            )
            u = importance.thin_by_rejection(
                lambda: trainer.weighted_draws(rng), log_weights, cap, num_draws, rng
            )
        else:
            u = trainer.draws(num_draws)
        return Posterior(
            draws=target.constrain_draws(frame.gaussian.transform(u)),
            method="sivi",
            model=target.model,
            args=target.args,
            kwargs=target.kwargs,
            converged=converged,
            losses=np.array(trainer.losses),
            guide=guide,
            params=guide._store(target.source.bound).pack(trainer.weights, frame, target.layout)
            | target.params,
            diagnostics={
                "steps": len(trainer.losses),
                "skipped_steps": trainer.skipped,
                "pareto_k": importance.pareto_k(log_weights),
                "efficiency": importance.efficiency(log_weights),
                "cap": cap,
            },
        )
