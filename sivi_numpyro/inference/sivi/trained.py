"""Check, and perhaps correct, a guide that was trained outside `fit`."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sivi_numpyro.gaussian.expectations import can_expand, expect_by_expansion
from sivi_numpyro.gaussian.factors import Dense, Gaussian
from sivi_numpyro.gaussian.warm_start import warm_start
from sivi_numpyro.guide import algorithm
from sivi_numpyro.guide.params import host_rng
from sivi_numpyro.guide.semi_implicit import SemiImplicitGuide
from sivi_numpyro.inference.progress import Progress
from sivi_numpyro.inference.sivi.correction import Corrected, final_draws
from sivi_numpyro.inference.sivi.estimators import Estimator, cheapest_estimator
from sivi_numpyro.inference.sivi.method import SIVI
from sivi_numpyro.inference.sivi.training import Trainer
from sivi_numpyro.target.density import Target

# Past this cost of a density, draws are weighed on samples of the rows, as `fit` weighs them.
_MOST_EXACT_WORK = 2e7


def checked_draws(
    key: jax.Array,
    guide: SemiImplicitGuide,
    params: dict[str, Any],
    target: Target,
    count: int,
    correct: bool,
) -> Corrected:
    """Unconstrained draws from the guide at `params`, with what the checks of `fit` find."""
    family, weights, whitening = guide.parts(target, params)
    gaussian = whitening.gaussian
    # Weights cannot see another mode or a flat direction. The start can, but `params` do not keep its doubts.
    doubts = warm_start(target, guide.init_loc_fn).problems if isinstance(gaussian, Gaussian) else ()
    plan = algorithm.Plan(family, SIVI.num_particles, guide.options.most_mixing)
    trainer = Trainer(plan, guide.options, _estimator(target, gaussian), whitening, host_rng(key), Progress())
    trainer.state = algorithm.init(weights)
    return final_draws(trainer, None, count, correct, doubts)


def _estimator(target: Target, gaussian: Any) -> Estimator:
    exact, rows = Estimator(replace(target, prior=None, rows=None), gaussian, None, "exact"), target.rows
    is_dense = isinstance(gaussian, Gaussian) and isinstance(gaussian.scale, Dense)
    if rows is None or target.work() < _MOST_EXACT_WORK or not is_dense or not can_expand(target):
        return exact
    precise = jax.tree.map(lambda x: x.astype(np.float64), gaussian)
    _, expansion = expect_by_expansion(target, rows.num_chunks, precise).extra
    return cheapest_estimator(target, gaussian, expansion) or exact
