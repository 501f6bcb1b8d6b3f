"""The frozen coordinates in which the guide works, derived from the warm start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sivi_numpyro.gaussian.declared.tabulated import Tabulated
from sivi_numpyro.gaussian.expectations import Expansion, to_working_precision
from sivi_numpyro.gaussian.factors import Diagonal, Gaussian, matmul
from sivi_numpyro.gaussian.probed.conditional import Conditional
from sivi_numpyro.gaussian.warm_start import Start, initial_point
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.tracing import array_module

# Up to this many latents the guide rotates and learns a triangular matrix. Beyond, they cost too much.
MAX_ROTATED = 400

# The starts that move with a few globals: by probing, and from declared terms.
Moving = Conditional | Tabulated


class Whitening(NamedTuple):
    """theta = gaussian.transform(u). The rows of `directions` are the least Gaussian ones in u, worst first.

    `directions` is (D, D) and orthogonal for small D, and holds only the first few rows otherwise. Under a
    moving start its columns span only the globals, which are all that the network then draws.
    `block` is then a `guide.block.Block` if that module shapes the other latents. In a dense start
    a `guide.coupling.Coupling` may do that.
    """

    gaussian: Gaussian | Moving
    directions: Any
    block: Any = None
    coupling: Any = None


def no_whitening(target: Target, init_loc_fn: Callable[..., Any] | None) -> Whitening:
    """u is theta, less the initial point if there is one."""
    size = target.size
    loc = np.zeros(size) if init_loc_fn is None else initial_point(target, init_loc_fn)
    return to_working_precision(Whitening(Gaussian(loc, Diagonal(np.ones(size))), np.zeros((0, size))))


def whitening_from(start: Start, leading: int, first: Any = ()) -> tuple[Whitening, Expansion | None]:
    """Re-express the start so that a diagonal conditional suits it, with its expansion to match.

    A Cholesky factor keeps each u close to one latent, so that skew can be mended axis by axis, and taking
    the least Gaussian latents first makes the others conditional on them. The gradients that the start
    leaves unexplained then show which directions the mixing variable should take over. The
    latents at the positions `first` come before all others.
    """
    if start.residuals is None:
        mixed, dtype = max(1, len(start.gaussian.loc)), start.gaussian.loc.dtype
        return Whitening(start.gaussian, np.eye(min(leading, mixed), mixed, dtype=dtype)), None
    xp, (loc, scale), expansion = array_module(start), start.gaussian, start.expansion
    errors = start.residuals.gradients
    scale, turn = scale._replace(array=scale.array.astype(errors.dtype)).triangular(errors, first)
    errors = turn.pull_back(errors)
    if expansion is not None:
        precision = turn.pull_back(turn.pull_back(expansion.precision).T)
        expansion = Expansion(expansion.value, turn.pull_back(expansion.gradient), precision)
    if len(loc) <= MAX_ROTATED:
        directions = xp.linalg.eigh(matmul(errors.T, errors))[1].T[::-1]
    else:
        directions = xp.argsort(-(errors**2).mean(0))[:leading, None] == xp.arange(len(loc))
    return to_working_precision(Whitening(Gaussian(loc, scale), directions)), expansion
