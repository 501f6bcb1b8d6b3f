"""The one place that picks a fit's Gaussian start."""

from collections.abc import Callable
from typing import Any

from sivi_numpyro.gaussian.conditional_start import conditional_start
from sivi_numpyro.gaussian.warm_start import Start, warm_start
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.tracing import under_trace

# Below this many latents a dense Gaussian is as quick, and the network can bend all of it.
FEWEST_LATENTS = 128


def choose_start(
    target: Target,
    init_loc_fn: Callable[..., Any] | None = None,
    *,
    fixed: bool = False,
    note: Callable[[str], Any] = lambda text: None,
) -> Start:
    """A Gaussian that moves with the model's globals where that pays, and otherwise, or if `fixed`, one that does not.

    `note` hears how far the work has come.
    """
    may_move = not fixed and target.size >= FEWEST_LATENTS and not under_trace(target)
    if may_move and (conditional := conditional_start(target, init_loc_fn, note)):
        return Start(conditional)
    return warm_start(target, init_loc_fn)
