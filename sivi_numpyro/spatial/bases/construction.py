"""Steps that several bases take when they are built."""

import numpy as np
from scipy.linalg import eigh

from sivi_numpyro.spatial.bases.base import Frame

# Training sites are rounded to this fraction of their extent. Sites that close are one site, and ties on a
# regular grid break the same way in any units. It is not a round number, so that grids miss its half-steps.
_RESOLUTION = 1e-8 * np.sqrt(2)


def distinct_sites(coords: np.ndarray, frame: Frame, rank: int, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points (k, d), in `frame`, among at most about `limit` rows, and their counts (k,).

    Raises a ValueError if all the rows hold fewer than `rank` distinct sites.
    """
    while True:
        sample = coords
        if len(coords) > limit:
            sample = coords[np.random.default_rng(0).choice(len(coords), limit, replace=False)]
        points = np.round(frame(sample) / _RESOLUTION) * _RESOLUTION
        points = points[np.lexsort(points.T)]
        starts = np.flatnonzero(np.r_[True, (points[1:] != points[:-1]).any(axis=1)])
        if len(starts) >= rank:
            return points[starts], np.diff(starts, append=len(points))
        if len(coords) <= limit:
            raise ValueError(f"rank is {rank}, but coords holds only {len(starts)} distinct sites.")
        limit *= 16


def leading_eigenpairs(matrix: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The `rank` largest eigenvalues of a symmetric matrix, with vectors of reproducible sign."""
    size = len(matrix)
    values = np.empty(0)
    if rank < size / 5:
        values, vectors = eigh(matrix, subset_by_index=(size - rank, size - 1), check_finite=False)
    # LAPACK's subset solver is slower for many pairs, and can return too few when eigenvalues are tied.
    if len(values) < rank:
        values, vectors = eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)
    values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
    probe = np.random.default_rng(0).standard_normal(size)
    return values, vectors * np.where(probe @ vectors < 0, -1, 1)
