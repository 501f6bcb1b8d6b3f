"""Measure the precision of the latents that are not global, and factorise it."""

import numpy as np

from sivi_numpyro.gaussian.cholesky import Elimination, inverse_root
from sivi_numpyro.gaussian.sparse import Sparse
from sivi_numpyro.target.hessian import Hessian
from sivi_numpyro.target.sparsity import Structure, local_block
from sivi_numpyro.validation import float_dtype

# Each direction is dense, and costs every draw two passes over the latents.
MAX_RANK = 512
# Whitened curvature that may be left out of the factor.
_NEGLIGIBLE = 0.2


def measure_factor(
    hessian: Hessian, structure: Structure, elimination: Elimination, points: np.ndarray
) -> tuple[Sparse, bool] | None:
    """A square root of the inverse of the negative Hessian, averaged over `points` (S, D).

    Also gives whether that is positive definite, or gives None if it is not finite.
    """
    block, count, dtype = structure.block, len(structure.locals), float_dtype()
    local = local_block(hessian, points, structure)
    hubs = hessian.times(points, structure.hubs[:, None] == np.arange(hessian.size))[:, block]
    if not (np.isfinite(local.data).all() and np.isfinite(hubs).all()):
        return None
    # Rounding could otherwise take the smallest eigenvalue of an intrinsic field below zero.
    on_diagonal = np.equal(*local.tocoo().coords)
    stacks, log_det, definite = elimination.factorise(
        elimination.panels(local.data * (1 + 4 * np.finfo(dtype).eps * on_diagonal))
    )
    none = np.zeros((0, len(block)), dtype)
    alone = Sparse(stacks, none[:, :0], none[:, :count], none, none[:, 0], log_det)
    link = alone.pull_back(hubs[:, :count]) if len(hubs) else none[:, :count]
    among_hubs, precise = hubs[:, count:], link.astype(float)
    root, hub_log_det, hubs_definite = inverse_root((among_hubs + among_hubs.T) / 2 - precise @ precise.T)
    effect = -alone.stretch(link) if len(hubs) else link
    factor = Sparse(stacks, root.astype(dtype), effect, none, none[:, 0], log_det + hub_log_det)
    return _with_low_rank(
        factor, hessian, structure, points[:2]
    ) if count else factor, definite and hubs_definite


def _with_low_rank(factor: Sparse, hessian: Hessian, structure: Structure, points: np.ndarray) -> Sparse:
    """Add the directions in which the sparse part is far off, as a randomised range finder sees them."""
    rng, locals_, size = np.random.default_rng(0), structure.locals, len(structure.block)

    def missed(z: np.ndarray) -> np.ndarray:
        x = np.zeros((len(z), hessian.size))
        x[:, locals_] = factor.stretch(z)[:, : len(locals_)]
        left_out = (hessian.times(points, x) - hessian.times(points, x, structure.part))[:, locals_]
        return factor.pull_back(np.pad(left_out, ((0, 0), (0, len(structure.hubs))))).astype(float)

    basis = np.zeros((0, size))
    while len(basis) < min(MAX_RANK, size // 2):
        new = missed(rng.standard_normal((max(4, len(basis)), size)))
        new -= new @ basis.T @ basis
        if not 2 * _NEGLIGIBLE < np.sqrt(np.mean(np.sum(new**2, axis=1))) < np.inf:
            break
        basis = np.linalg.qr(np.vstack([basis, new]).T)[0].T
    if not len(basis):
        return factor
    small = missed(basis) @ basis.T
    excess, vectors = np.linalg.eigh((small + small.T) / 2)
    # A power of two lets other data sets reuse compiled programs.
    rank = 2 ** max(0, int(np.sum(abs(excess) > _NEGLIGIBLE)) - 1).bit_length()
    kept = np.argsort(-abs(excess))[:rank]
    # Where nothing measurable is left of the curvature, the sd is only tripled.
    excess, directions = np.where(excess > -0.999, excess, -0.9)[kept], vectors[:, kept].T @ basis
    return factor._replace(
        directions=directions.astype(factor.boost.dtype),
        boost=((1 + excess) ** -0.5 - 1).astype(factor.boost.dtype),
        log_det=factor.log_det - np.log1p(excess).sum() / 2,
    )
