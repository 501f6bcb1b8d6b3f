"""The one place that picks a fit's Gaussian start."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sivi_numpyro.gaussian.declared.start import declared_start
from sivi_numpyro.gaussian.faults import require_uncut_angles
from sivi_numpyro.gaussian.probed.conditional_ascent import TOLERANCE
from sivi_numpyro.gaussian.probed.conditional_start import MOST_RETRIED, conditional_start
from sivi_numpyro.gaussian.warm_start import Start, warm_start
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.tracing import under_trace
from sivi_numpyro.validation import float_dtype

# Below this many latents a dense Gaussian is as quick, and the network can bend all of it.
FEWEST_LATENTS = 128


def choose_start(
    target: Target,
    init_loc_fn: Callable[..., Any] | None = None,
    *,
    fixed: bool = False,
    tolerance: float = TOLERANCE,
    note: Callable[[str], Any] = lambda text: None,
) -> Start:
    """A Gaussian that moves with the model's globals where that pays, and otherwise one that does not.

    Args:
        target, init_loc_fn: The density, and NumPyro's strategy for the first point.
        fixed: Whether the Gaussian must not move.
        tolerance: How many sds from their best values the globals may end. Chains forgive more than a guide.
        note: Hears how far the work has come.
    """
    # In forward mode each gradient, or product with the Hessian, would cost as much as a whole Hessian.
    may_move = not (fixed or under_trace(target) or target.density.program.needs_forward_mode)
    if may_move and target.declared and (tables := declared_start(target, init_loc_fn, note)):
        return Start(tables.tabulated, tables=tables)
    may_move = may_move and target.size >= FEWEST_LATENTS
    found = conditional_start(target, init_loc_fn, note, tolerance) if may_move else None
    # The dense start looks for rival modes and flat directions.
    start = (
        Start(found[0])
        if found and (found[1] or target.size > MOST_RETRIED)
        else warm_start(target, init_loc_fn)
    )
    if not under_trace(target):
        require_uncut_angles(target, start.gaussian.transform(np.zeros((1, target.size), float_dtype()))[0])
    return start
