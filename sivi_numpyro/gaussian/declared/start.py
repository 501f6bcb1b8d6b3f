"""The start for a model that declares its coefficients."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sivi_numpyro.gaussian.declared.ascent import ascend
from sivi_numpyro.gaussian.declared.tables import Tables
from sivi_numpyro.gaussian.declared.variational import Variational
from sivi_numpyro.gaussian.warm_start import initial_point
from sivi_numpyro.machine import light_blas, memory_limit, side_by_side
from sivi_numpyro.target.density import Target

# With so many rows for so few latents the posterior is nearly Gaussian, and minibatches fit it far sooner.
_MOST_WORK, _FEW_LATENTS = 3e7, 500


def declared_start(
    target: Target, init_loc_fn: Callable[..., Any] | None, note: Callable[[str], Any]
) -> Tables | None:
    """The conditional of the coefficients, or None if another start is quicker or its ascent fails.

    Raises:
        MemoryError: If the factors would not fit in memory.
    """
    if target.rows and target.size <= _FEW_LATENTS and target.density.work() > _MOST_WORK:
        return None
    target = target.on_device()
    with light_blas(1), np.errstate(all="ignore"):
        assert target.declared is not None
        starts, shapes = target.declared.heard.starts, target.layout.shapes
        theta = target.layout.join(
            {name: np.asarray(starts.get(name, 0)) + np.zeros(shape) for name, shape in shapes}
        )
        theta = initial_point(target, init_loc_fn) if init_loc_fn else theta
        note("compiling")
        # The other two are run only so that their programs compile beside the first one's work.
        jobs = partial(Variational, target), target.gradients, target.constrain_draws
        variational = side_by_side(lambda job: job(theta[None]), jobs, target)[0]
        equations, count = variational.equations, len(target.declared.hyperparameters)
        # A large factor gets three or four knots for each axis, held twice over while they are tabulated.
        needed = equations.entries * (32 * count + 50) + 32 * equations.elimination.widest**2
        if needed > (limit := memory_limit()):
            raise MemoryError(
                f"The Cholesky factor of this model's {len(target.declared.coefficients):,} coefficients has "
                f"{equations.entries:,} entries and needs about {needed / 1e9:.1f} GB, and the machine has "
                f"{limit / 1e9:.1f} GB. Use a coarser grid, fewer times or fewer crossed levels."
            )
        if (top := ascend(variational, variational.first(), note)) is None:
            return None
        note("tabulating")
        return Tables(variational, top)
