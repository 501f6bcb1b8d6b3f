"""The distinct sites of a table, and a smaller set of landmarks that stands for them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

# Sites closer than this share of the extent are one site, so rounding in the user's units changes nothing.
_RESOLUTION = 2.0**-28


@dataclass(frozen=True, eq=False)
class Sites:
    """Distinct sites, moved to the origin and divided by their extent.

    Attributes:
        points: Shape (num_sites, d), in an order that does not depend on the order of the rows.
        of_row: The site of each row, shape (n,).
        centre: Shape (d,), in the user's units.
        extent: The diagonal of an evenly filled square with the same spread, in the user's units.
    """

    points: np.ndarray
    of_row: np.ndarray
    centre: np.ndarray
    extent: float

    @classmethod
    def of(cls, points: np.ndarray) -> "Sites":
        """Find the sites among `points`, shape (n, d)."""
        distinct = np.unique(points, axis=0)
        if len(distinct) >= 3:
            centre = distinct.mean(axis=0)
            extent = float(np.sqrt(12 * distinct.var(axis=0).sum()))
            rounded = np.round((points - centre) / extent / _RESOLUTION) * _RESOLUTION
            distinct, of_row = np.unique(rounded + 0.0, axis=0, return_inverse=True)
        if len(distinct) < 3:
            raise ValueError(f"coords: a spatial field needs 3 or more distinct sites, not {len(distinct)}")
        return cls(distinct, of_row.ravel(), centre, extent)

    def __len__(self) -> int:
        return len(self.points)

    def landmarks(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """At most `count` k-means centres, shape (L, d), and the share of sites each stands for, (L,)."""
        if len(self) <= count:
            return self.points, np.full(len(self), 1 / len(self))
        points = self.points[np.random.default_rng(0).permutation(len(self))[: 100 * count]]
        centres = _spread_out(points[: 10 * count], count)
        for _ in range(8):
            nearest = np.unique(KDTree(centres).query(points)[1], return_inverse=True)[1]
            sizes = np.bincount(nearest)
            centres = np.column_stack([np.bincount(nearest, axis) / sizes for axis in points.T])
        return centres, sizes / len(points)


def _spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """The k-means++ start, which reaches outlying sites and still favours the crowded parts."""
    rng = np.random.default_rng(0)
    chosen = [0]
    gaps = np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.square(points - points[chosen[-1]]).sum(axis=1))
        total = np.cumsum(gaps)
        chosen.append(int(np.searchsorted(total, rng.random() * total[-1])))
    return points[chosen]


def site_keys(points: np.ndarray) -> np.ndarray:
    """Whole numbers that stand for the sites of `points`, shape (n, d), which are in units of the extent."""
    return (np.round(points / _RESOLUTION) + 0.0).view(np.int64)
