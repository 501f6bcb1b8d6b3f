"""The warm start for a model with a few globals and a large block, and the choice of when to use it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sivi_numpyro.gaussian.block import values_and_gradients
from sivi_numpyro.gaussian.cholesky import Elimination
from sivi_numpyro.gaussian.conditional import KNOTS, Conditional
from sivi_numpyro.gaussian.conditional_ascent import ConditionalAscent, Lost
from sivi_numpyro.gaussian.warm_start import MAX_DENSE, initial_point
from sivi_numpyro.machine import light_blas, memory_limit
from sivi_numpyro.target import sites
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.hessian import Hessian
from sivi_numpyro.target.sparsity import Structure, find_structure
from sivi_numpyro.target.threads import side_by_side
from sivi_numpyro.target.tracing import under_trace
from sivi_numpyro.validation import float_dtype

# Below this many latents a dense Gaussian is as quick, and the network can bend all of it.
FEWEST_LATENTS = 128
# Past this cost of a density, a dense model that can be read in chunks is fitted sooner from minibatches.
_MOST_DENSE_WORK = 5e6


def conditional_start(
    target: Target, init_loc_fn: Callable[..., Any] | None = None, advance: Callable[[], Any] = lambda: None
) -> Conditional | None:
    """Fit a `Conditional` to `target`, or give None if the model is better served by one Gaussian.

    Raises:
        MemoryError: If the model is sparse, but its factor would not fit in memory.
    """
    if target.size < FEWEST_LATENTS or under_trace(target):
        return None
    # Off the origin, where products of latents would hide links.
    nudge = np.random.default_rng(0).normal(0, 0.01, target.size)
    target = target.on_device()
    with light_blas(1), np.errstate(all="ignore"):
        first, hessian = nudge + (initial_point(target, init_loc_fn) if init_loc_fn else 0), Hessian(target)
        # The product is taken only so that its program compiles beside the gradient's.
        jobs = lambda: _finite_point(target, first), lambda: hessian.times(first[None], first[None])
        with side_by_side(target) as spread:
            point = spread(lambda job: job(), jobs)[0]
        if point is None:
            return None
        structure = find_structure(hessian, sites.outline(target.source.bound), point)
        if structure is None or not _pays(target, structure):
            return None
        elimination = Elimination(structure.pattern)
        _require_memory(structure, elimination)
        try:
            conditional, sound = ConditionalAscent(target, hessian, structure, elimination).run(
                point, advance
            )
        except Lost:  # The other start tries more points, and names the site if none is finite.
            return None
    # The dense start looks for rival modes and flat directions. Past its reach, the chains are the judge.
    return conditional if sound or target.size > MAX_DENSE else None


def _finite_point(target: Target, point: np.ndarray) -> np.ndarray | None:
    """The point, or one nearer the origin: covariates in raw units can overflow a little way from it."""
    points = point * np.array([1, 1e-2, 1e-4, 1e-6])[:, None]
    values, gradients = values_and_gradients(target, points)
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
