"""Leading eigenfunctions of a Matérn correlation, by a weighted Nyström approximation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sivi_numpyro.spatial.bases.base import Basis, Frame, as_coords, row_chunks
from sivi_numpyro.spatial.bases.construction import distinct_sites, leading_eigenpairs
from sivi_numpyro.spatial.correlation import matern_correlation
from sivi_numpyro.spatial.lattice import Interpolation, Lattice
from sivi_numpyro.spatial.spreading import spread_out
from sivi_numpyro.validation import require_count, require_positive

# The basis is a dense matrix, and a dense Gaussian over more coefficients would not fit in memory.
_MAX_RANK = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class MaternBasis(Basis):
    """The correlations with `landmarks` (L, d), times `projection` (L, rank). Made by `matern_basis`.

    `length_scale` is in the user's units. `landmarks` and the lattice's `spacing` are in the frame.
    """

    smoothness: float
    length_scale: float
    landmarks: np.ndarray
    projection: np.ndarray
    spacing: float | None

    @property
    def rank(self) -> int:
        return self.projection.shape[1]

    def _fill(self, points: np.ndarray, out: np.ndarray) -> None:
        if self.spacing is None:
            self._fill_directly(points, out)
            return
        # Only the corners of occupied cells are evaluated, so the cost follows the area and not the rows.
        lattice, (nodes, weights) = Lattice.under(points, self.spacing)
        self._fill_directly(lattice.points, table := np.empty((len(lattice), self.rank), out.dtype))
        for rows in row_chunks(len(out), self.rank, 1 << 19):
            out[rows] = Interpolation(nodes[rows], weights[rows].astype(out.dtype)) @ table

    def _fill_directly(self, points: np.ndarray, out: np.ndarray) -> None:
        length = self.length_scale / self.frame.extent
        project(points, self.landmarks, self.projection, length, self.smoothness, out)


def correlations(a: np.ndarray, b: np.ndarray, length: float, smoothness: float) -> np.ndarray:
    """Matérn correlations between two sets of points, shape (len(a), len(b))."""
    return matern_correlation(cdist(a / length, b / length), smoothness)


def weighted_eigenpairs(
    landmarks: np.ndarray, weights: np.ndarray, rank: int, length: float, smoothness: float
) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvalues (rank,) of the correlation operator, and their loadings (L, rank).

    The correlations with `landmarks` (L, d), times the loadings, are the eigenfunctions times their values.
    """
    root = np.sqrt(weights)[:, None]
    values, vectors = leading_eigenpairs(
        root * correlations(landmarks, landmarks, length, smoothness) * root.T, rank
    )
    return values, root * vectors


def project(
    points: np.ndarray,
    landmarks: np.ndarray,
    projection: np.ndarray,
    length: float,
    smoothness: float,
    out: np.ndarray,
) -> np.ndarray:
    """Fill `out` (n, rank) with the correlations with `landmarks`, times `projection` (L, rank)."""
    # Small eigenvalues magnify rounding errors, so float32 serves only while there are none.
    well_conditioned = np.einsum("ij,ij->j", projection, projection).max() < 20**2
    projection = projection.astype(out.dtype if well_conditioned else np.float64, copy=False)
    for rows in row_chunks(len(points), len(landmarks), max(1 << 18, 1024 * out.shape[1])):
        distance = _distances(points[rows] / length, landmarks / length, projection.dtype)
        correlation = matern_correlation(distance, smoothness).astype(projection.dtype, copy=False)
        # Adding a negligible amount rids the product of subnormal numbers, which are very slow.
        out[rows] = (correlation + 1e-20) @ projection
    return out


def _distances(a: np.ndarray, b: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Between points (n, d) and (L, d) about the origin; shape (n, L)."""
    if dtype != np.float32:
        return cdist(a, b)
    # One product is three times as quick, and the digits that it loses are ones that float32 drops.
    left = np.column_stack([-2 * a, np.vecdot(a, a), np.ones(len(a))])
    squares = (left @ np.vstack([b.T, np.ones(len(b)), np.vecdot(b, b)])).astype(dtype)
    return np.sqrt(np.abs(squares, out=squares), out=squares)


def matern_basis(
    coords: Any, rank: int = 50, *, smoothness: float = 0.5, length_scale: float | None = None
) -> MaternBasis:
    """Build the leading eigenfunctions of the Matérn correlation among the sites.

    Each is scaled by the root of its eigenvalue, so `B @ B.T` approximates the correlation matrix,
    where `B = basis(coords)`.

    Args:
        coords: (n, d) training sites, in any one unit of length. Distances are Euclidean.
        rank: The number of functions; at most the number of distinct sites.
        smoothness: The Matérn nu: any positive number, or `inf` for the squared exponential.
        length_scale: In the units of `coords`; at smoothness 0.5 the correlation is exp(-d / length_scale).
            By default half the root-mean-square distance of the sites from their centre.
    """
    coords, rank = as_coords(coords), require_count("rank", rank)
    smoothness = require_positive("smoothness", smoothness, allow_infinite=True)
    if rank > _MAX_RANK:
        raise ValueError(f"rank is {rank}, but a Matérn basis can have at most {_MAX_RANK} functions.")
    frame = Frame.around(coords)
    wanted = max(500, min(10 * rank, 1000 + rank * 5 // 4))
    points, counts = distinct_sites(coords, frame, rank, limit=16 * wanted)
    if length_scale is None:
        spread = np.sqrt(np.average((points - np.average(points, 0, counts)) ** 2, 0, counts).sum())
        length_scale = frame.extent * (spread / 2 or 1.0)
    length_scale = require_positive("length_scale", length_scale)
    length = length_scale / frame.extent

    landmarks, separation = spread_out(points, wanted)
    # Each landmark stands for the rows nearest to it, so the eigenfunctions follow the sampling density.
    weights = np.bincount(KDTree(landmarks).query(points)[1], counts, len(landmarks))
    values, loadings = weighted_eigenpairs(landmarks, weights / weights.mean(), rank, length, smoothness)
    # Eigenvalues lost in rounding error get columns near zero, not magnified noise.
    projection = loadings / np.sqrt(np.maximum(values, 1e-11 * values[0]))

    spacing = min(separation, length) / 4
    lattice_nodes = 1.5 * len(landmarks) * (separation / spacing) ** 2
    lattice_pays = coords.shape[1] == 2 and spacing > 1e-5 and len(coords) > 1.5 * lattice_nodes
    return MaternBasis(
        frame, smoothness, length_scale, landmarks, projection, spacing if lattice_pays else None
    )
