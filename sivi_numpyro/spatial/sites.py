"""The distinct sites of a table, and a smaller set of landmarks that stands for them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sivi_numpyro.formula.coordinates import flattened
from sivi_numpyro.spatial.coast import Coast
from sivi_numpyro.spatial.spreading import spread_out
from sivi_numpyro.spatial.unfolding import APART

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
        coast, on_map: With a domain, `points` are where this coast unfolds `on_map` (num_sites, 2) to.
    """

    points: np.ndarray
    of_row: np.ndarray
    centre: np.ndarray
    extent: float
    coast: Coast | None = None
    on_map: np.ndarray | None = None

    @classmethod
    def of(cls, points: np.ndarray) -> "Sites":
        """Find the sites among `points`, shape (n, d)."""
        distinct = np.unique(points, axis=0)
        _require_three(distinct)
        centre, extent = distinct.mean(axis=0), float(np.sqrt(12 * distinct.var(axis=0).sum()))
        return cls(*cls.distinct((points - centre) / extent), centre, extent)

    @staticmethod
    def distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The attributes `points` and `of_row`, from `points` (n, d) in units of the extent."""
        rounded = np.round(points / _RESOLUTION) * _RESOLUTION
        distinct, of_row = np.unique(rounded + 0.0, axis=0, return_inverse=True)
        _require_three(distinct)
        return distinct, of_row.ravel()

    @property
    def flat(self) -> np.ndarray:
        """Where they lie on the plane about the centre, in the user's units; shape (num_sites, 2)."""
        if self.on_map is not None:
            return self.extent * self.on_map
        return flattened(self.centre + self.extent * self.points, self.centre)

    def __len__(self) -> int:
        return len(self.points)

    def landmarks(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """At most `count` k-means centres, shape (L, d), and the share of sites each stands for, (L,)."""
        if len(self) <= count:
            return self.points, np.full(len(self), 1 / len(self))
        points = self.points[np.random.default_rng(0).permutation(len(self))[: 100 * count]]
        random = np.random.default_rng(0)

        def pick(gaps: np.ndarray) -> np.intp:
            """The k-means++ start, which reaches outlying sites and still favours the crowded parts."""
            return np.searchsorted(total := np.cumsum(gaps), random.random() * total[-1])

        centres = spread_out(points[: 10 * count], count, pick)[0]
        if self.coast:
            points = points[~self.coast.is_apart(points, centres)]
        for _ in range(8):
            nearest = np.unique(KDTree(centres).query(points)[1], return_inverse=True)[1]
            sizes = np.bincount(nearest)
            centres = np.column_stack([np.bincount(nearest, axis) / sizes for axis in points.T])
        return centres, sizes / len(points)

    def gap_to(self, landmarks: np.ndarray) -> float:
        """The root-mean-square distance to the nearest of `landmarks` (L, d), in the waters that have one."""
        gaps = KDTree(landmarks).query(self.points)[0]
        return float(np.sqrt(np.mean(gaps[gaps < APART / 2] ** 2)))


def _require_three(distinct: np.ndarray) -> None:
    if len(distinct) < 3:
        raise ValueError(f"coords: a spatial field needs 3 or more distinct sites, not {len(distinct)}")


def site_keys(points: np.ndarray) -> np.ndarray:
    """Whole numbers that stand for the sites of `points`, shape (n, d), which are in units of the extent."""
    return (np.round(points / _RESOLUTION) + 0.0).view(np.int64)
