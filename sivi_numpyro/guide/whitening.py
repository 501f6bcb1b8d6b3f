"""The frozen coordinates in which the network works, derived from the warm start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sivi_numpyro.gaussian.expectations import Expansion
from sivi_numpyro.gaussian.natural_gradient import Gaussian, matmul
from sivi_numpyro.gaussian.warm_start import Start, initial_point
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.tracing import is_traced
from sivi_numpyro.validation import float_dtype

# Up to this many latents the guide rotates and learns a triangular matrix. Beyond, they cost too much.
MAX_ROTATED = 400


class Frame(NamedTuple):
    """theta = loc + scale u. The rows of `directions` are the least Gaussian directions in u, worst first.

    `directions` is (D, D) and orthogonal for small D, and holds only the first few rows otherwise.
    """

    gaussian: Gaussian
    log_det: Any
    directions: Any


def identity_frame(target: Target, init_loc_fn: Callable[..., Any] | None) -> Frame:
    """No whitening: u is theta, less the initial point if there is one."""
    dtype, size = float_dtype(), target.size
    loc = np.zeros(size) if init_loc_fn is None else initial_point(target, init_loc_fn)
    return Frame(
        Gaussian(loc.astype(dtype), np.ones(size, dtype)), np.zeros((), dtype), np.zeros((0, size), dtype)
    )


def whitened_frame(start: Start, leading: int) -> tuple[Frame, Expansion | None]:
    """Re-express the start so that a diagonal conditional suits it, with its expansion to match.

    A Cholesky factor keeps each u close to one latent, so that skew can be mended axis by axis, and taking
    the least Gaussian latents first makes the others conditional on them. The gradients that the start
    leaves unexplained then show which directions the mixing variable should take over.
    """
    xp = jnp if is_traced(start) else np
    scale, errors, expansion = (
        start.scale.astype(start.residuals.gradients.dtype),
        start.residuals.gradients,
        start.expansion,
    )
    size = len(scale)
    if scale.ndim == 2:
        misfit = (matmul(errors, scale.T) ** 2).mean(0) / (scale**2).sum(1)
        order = xp.argsort(-misfit)
        turn = xp.linalg.qr(scale[order].T)[0][:, xp.argsort(order)]
        scale, errors = matmul(scale, turn), matmul(errors, turn)
        if expansion is not None:
            expansion = Expansion(
                expansion.value, expansion.gradient @ turn, turn.T @ expansion.precision @ turn
            )
    if size <= MAX_ROTATED:
        directions = xp.linalg.eigh(matmul(errors.T, errors))[1].T[::-1]
    else:
        worst = xp.argsort(-(errors**2).mean(0))[:leading]
        directions = worst[:, None] == xp.arange(size)
    dtype = float_dtype()
    gaussian = Gaussian(start.loc, scale.astype(dtype))
    return Frame(gaussian, xp.asarray(start.log_det, dtype), directions.astype(dtype)), expansion
