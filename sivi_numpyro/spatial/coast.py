"""A survey's water, unfolded: the map from any site to a space in which a field does not cross land."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sivi_numpyro.formula.coordinates import unflattened
from sivi_numpyro.gis.optional import require
from sivi_numpyro.spatial.lattice import Lattice
from sivi_numpyro.spatial.unfolding import APART, unfolded
from sivi_numpyro.spatial.water import Water

# Routes are followed this many extents beyond the sites, on a lattice of about so many cells.
_MARGIN, _CELLS = 0.6, 5000


@dataclass(frozen=True, eq=False)
class Coast:
    """Points (n, 2) are on the plane of `water`, whose unit is the survey's extent.

    Attributes:
        lattice: Cut to the water around the survey.
        places: Where its nodes lie once `unfolded`, shape (nodes, d).
    """

    water: Water
    lattice: Lattice
    places: np.ndarray

    def __post_init__(self) -> None:
        if len(self.places) != len(self.lattice):
            raise ValueError("the unfolded domain does not fit its lattice")

    @classmethod
    def of(cls, water: Water, sites: np.ndarray) -> "Coast":
        """For `sites` (n, 2) in the water."""
        shapely = require("shapely")
        near = water.shape & shapely.box(*sites.min(axis=0) - _MARGIN, *sites.max(axis=0) + _MARGIN)
        low, high = np.reshape(near.bounds, (2, 2))
        # Narrow channels take cells by their length. Wiggles within a cell take none.
        length = shapely.simplify(near, 0.005).length / 2
        spacing = (length + math.sqrt(length**2 + 4 * _CELLS * near.area)) / (2 * _CELLS)
        spacing = 2 ** (round(8 * math.log2(max(spacing, math.sqrt(np.prod(high - low) / _CELLS) / 4))) / 8)
        lattice = Lattice.over(low, high, spacing).within(near)
        return cls(water, lattice, unfolded(lattice, sites))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Where `points` (n, 2), or the nearest water to them, lie once unfolded; shape (n, d + 2).

        Beyond the lattice, the last two coordinates hold the way on from the nearest node.
        """
        points = self.water.nearest(points)
        (nodes, weights), beyond = self.lattice.interpolation(points)
        weights[beyond > 0] = 1, 0, 0, 0
        onwards = (points - self.lattice.points[nodes[:, 0]]) * (beyond > 0)[:, None]
        return np.hstack([np.einsum("nk,nkd->nd", weights, self.places[nodes]), onwards])

    def folded(self, points: np.ndarray) -> np.ndarray:
        """The nodes (n, 2) that lie nearest to unfolded `points` (n, d + 2)."""
        return self.lattice.points[KDTree(self.places).query(points[:, :-2])[1]]

    def waters(self, points: np.ndarray) -> np.ndarray:
        """Numbers (n,) that tell the separate waters of unfolded `points` (n, d + 2) apart."""
        width = round(self.places[:, -1].max() / APART) + 1
        return np.rint(points[:, -4:-2] / APART).astype(int) @ [width, 1]

    def is_apart(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Whether each of the unfolded `points` (n, d + 2) has none of `others` in its water; shape (n,)."""
        return ~np.isin(self.waters(points), self.waters(others))


def from_map(flat: np.ndarray, centre: np.ndarray, extent: float, coast: Coast | None) -> np.ndarray:
    """Places (n, 2) on the plane about `centre`, in the user's units, as points (n, d) of a field's space."""
    return coast(flat / extent) if coast else (unflattened(flat, centre) - centre) / extent
