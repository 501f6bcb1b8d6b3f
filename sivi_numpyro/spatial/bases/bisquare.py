"""Local bisquare functions at several resolutions (Cressie and Johannesson, 2008)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sivi_numpyro.spatial.bases.base import Basis, Frame, as_coords, row_chunks
from sivi_numpyro.spatial.bases.construction import distinct_sites
from sivi_numpyro.spatial.spreading import spread_out
from sivi_numpyro.validation import require_count

# The basis is a dense matrix, and a dense Gaussian over more coefficients would not fit in memory.
_MAX_RANK = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class BisquareBasis(Basis):
    """height (1 - (d / radius)^2)^2 within `radii` (rank,) of `knots` (rank, d). Made by `bisquare_basis`."""

    knots: np.ndarray
    radii: np.ndarray
    heights: np.ndarray

    @property
    def rank(self) -> int:
        return len(self.knots)

    def _fill(self, points: np.ndarray, out: np.ndarray) -> None:
        for rows in row_chunks(*out.shape):
            out[rows] = self.heights * _bumps(points[rows], self.knots, self.radii)


def bisquare_basis(coords: Any, rank: int = 50, *, resolutions: int = 3) -> BisquareBasis:
    """Build bisquare functions on knots spread among the sites, coarsest resolution first.

    Each resolution has about half the knot spacing of the one before and an equal share of the variance:
    the rows of `basis(coords)` have a mean squared length of 1. Far from all sites the functions are zero.

    Args:
        coords: (n, d) training sites, in any one unit of length.
        rank: The number of functions over all resolutions; at most the number of distinct sites.
        resolutions: The number of resolutions. Those that the rank leaves no knot for are dropped.
    """
    coords, rank = as_coords(coords), require_count("rank", rank)
    resolutions = min(require_count("resolutions", resolutions), 16)
    if rank > _MAX_RANK:
        raise ValueError(f"rank is {rank}, but a bisquare basis can have at most {_MAX_RANK} functions.")
    frame = Frame.around(coords)
    points, counts = distinct_sites(coords, frame, rank, limit=max(8000, 8 * rank))
    shares = np.cumsum(2.0 ** (coords.shape[1] * np.arange(resolutions)))
    sizes = np.diff(np.round(rank * shares / shares[-1]).astype(int), prepend=0)
    levels = [_resolution(points, counts, size) for size in sizes if size]
    knots, radii, heights = map(np.concatenate, zip(*levels, strict=True))
    return BisquareBasis(frame, knots, radii, heights / np.sqrt(len(levels)))


def _bumps(points: np.ndarray, knots: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return np.maximum(1 - cdist(points, knots, "sqeuclidean") / radii**2, 0) ** 2


def _resolution(points: np.ndarray, counts: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """The knots, radii and heights of one resolution, scaled to unit variance."""
    knots, _ = spread_out(points, size)
    # Farthest points crowd the edges; Lloyd's steps move each knot to the middle of the sites it serves.
    for _ in range(8):
        nearest = KDTree(knots).query(points)[1]
        served = np.bincount(nearest, minlength=size)[:, None]
        sums = np.column_stack([np.bincount(nearest, column, size) for column in points.T])
        knots = np.where(served > 0, sums / served.clip(min=1), knots)
    tree = KDTree(knots)
    distance, nearest = tree.query(points)
    # The usual radius is 1.5 knot spacings. Widen it where that would leave a site uncovered.
    spacing = tree.query(knots, k=2)[0][:, 1] if size > 1 else np.ones(1)
    np.maximum.at(spacing, nearest, distance)
    radii = 1.5 * spacing
    lengths = [
        (_bumps(points[rows], knots, radii) ** 2).sum(axis=1) for rows in row_chunks(len(points), size)
    ]
    return knots, radii, np.full(size, np.average(np.concatenate(lengths), weights=counts) ** -0.5)
