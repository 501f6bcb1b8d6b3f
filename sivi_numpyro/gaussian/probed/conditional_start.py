"""The warm start for a model with a few globals and a large block."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sivi_numpyro.gaussian.cholesky import Elimination
from sivi_numpyro.gaussian.probed.conditional import KNOTS, Conditional
from sivi_numpyro.gaussian.probed.conditional_ascent import TOLERANCE, ConditionalAscent
from sivi_numpyro.gaussian.probed.profile import NotFinite
from sivi_numpyro.gaussian.warm_start import initial_point
from sivi_numpyro.machine import light_blas, memory_limit, side_by_side
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import values_and_gradients
from sivi_numpyro.target.hessian import Hessian
from sivi_numpyro.target.sparsity import Structure, find_structure, global_latents
from sivi_numpyro.validation import float_dtype

# Past this cost of a density, a dense model that can be read in chunks is fitted sooner from minibatches.
_MOST_DENSE_WORK = 5e6
# Past this many latents a dense start costs minutes, and the chains judge a moving one that has not settled.
MOST_RETRIED = 1000


def conditional_start(
    target: Target,
    init_loc_fn: Callable[..., Any] | None = None,
    note: Callable[[str], Any] = lambda text: None,
    tolerance: float = TOLERANCE,
) -> tuple[Conditional, bool] | None:
    """Fit a `Conditional` to `target`, and say if it settled. None if one Gaussian serves the model better.

    The globals end within `tolerance` sds of their best values.

    Raises:
        MemoryError: If the model is sparse, but its factor would not fit in memory.
    """
    # Off the origin, where products of latents would hide links.
    nudge = np.random.default_rng(0).normal(0, 0.01, target.size)
    target = target.on_device()
    with light_blas(1), np.errstate(all="ignore"):
        first = nudge + (initial_point(target, init_loc_fn) if init_loc_fn else 0)
        outline = target.source.outline
        hessian = Hessian(target, global_latents(outline)[0])
        note("compiling")
        # The product is taken only so that its program compiles beside the gradient's.
        jobs = lambda: _finite_point(target, first), lambda: hessian.times(first[None], first[None])
        point = side_by_side(lambda job: job(), jobs, target)[0]
        if point is None:
            return None
        note("finding which latents are linked")
        structure = find_structure(hessian, outline, point)
        if structure is None or not _pays(target, structure):
            return None
        elimination = Elimination(structure.pattern)
        _require_memory(structure, elimination)
        try:
            return ConditionalAscent(target, hessian, structure, elimination).run(
                point, note, tolerance, may_decline=target.size <= MOST_RETRIED
            )
        except NotFinite:  # The other start tries more points, and names the site if none is finite.
            return None


def _finite_point(target: Target, point: np.ndarray) -> np.ndarray | None:
    """The point, or one nearer the origin: covariates in raw units can overflow a little way from it."""
    points = point * np.array([1, 1e-2, 1e-4, 1e-6])[:, None]
    values, gradients = values_and_gradients(target.density, target.params, points)
    values = np.where(np.isfinite(values) & np.isfinite(gradients).all(1), values, -np.inf)
    best = values.max()
    return points[np.argmax(values > best - abs(best) - 100)] if np.isfinite(best) else None


def _pays(target: Target, structure: Structure) -> bool:
    if len(structure.hubs) < 0.8 * target.size:
        return len(structure.block) > 0
    return len(structure.globals) > 0 and (target.rows is None or target.density.work() < _MOST_DENSE_WORK)


def _require_memory(structure: Structure, elimination: Elimination) -> None:
    size, hubs = len(structure.block), len(structure.hubs)
    entries = elimination.entries + size * (hubs + 2 * len(KNOTS) * len(structure.globals))
    # Two factors are alive at once, and the largest front is held several times over in float64.
    needed = 3 * float_dtype().itemsize * entries + 32 * elimination.widest**2 + 8 * size * (3 * hubs + 300)
    if needed > (limit := memory_limit()):
        raise MemoryError(
            f"The Cholesky factor of this model's {size:,} latents has {entries:,} entries and needs about "
            f"{needed / 1e9:.1f} GB, and the machine has {limit / 1e9:.1f} GB. Use a coarser grid, "
            "fewer times or fewer crossed levels."
        )
