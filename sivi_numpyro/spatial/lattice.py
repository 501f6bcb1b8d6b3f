"""A square lattice that has nodes only near some sites, and interpolation from its nodes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from sivi_numpyro.gis.optional import require
from sivi_numpyro.spatial.cut_cells import CORNERS, CutCells

# A node's key is its row times this, plus its column. Both count from the middle of the sites.
_ROW = 2**32
# How many cells the lattice reaches beyond the outline of the sites.
_MARGIN = 3


class Interpolation(NamedTuple):
    """For each of n sites, the k nodes around it and their weights. Both have shape (n, k)."""

    indices: Any
    weights: Any

    def __matmul__(self, values: Any) -> Any:
        """Values (nodes, ...) at the sites, shape (n, ...), in NumPy or JAX."""
        count = self.indices.shape[1]
        if isinstance(values, np.ndarray) and values.ndim == 2:
            starts = np.arange(0, self.indices.size + 1, count)
            shape = len(self.indices), len(values)
            return csr_array((self.weights.ravel(), self.indices.ravel(), starts), shape) @ values
        weights = self.weights.reshape(self.weights.shape + (1,) * (values.ndim - 1))
        return sum(weights[:, corner] * values[self.indices[:, corner]] for corner in range(count))


@dataclass(frozen=True, eq=False)
class Lattice:
    """Nodes at `origin` (2,) plus whole multiples of `spacing`, named by their ascending `keys` (nodes,).

    If it is `cut` along a shore, keys come in any order, and nodes that land parts may share one.
    """

    origin: np.ndarray
    spacing: float
    keys: np.ndarray
    cut: CutCells | None = None

    @classmethod
    def around(cls, points: np.ndarray, spacing: float, reach: float, limit: int) -> "Lattice | None":
        """The nodes within `reach` of `points` (n, 2), or None if there would be more than `limit`."""
        origin, radius = points.mean(axis=0), max(reach / spacing, 1.5)
        if np.ptp(points, axis=0).max() / spacing > _ROW / 4:
            return None
        positions, side = (points - origin) / spacing, math.ceil(min(radius, 16))
        longest = np.linalg.eigh(positions.T @ positions)[1][:, 1]
        angles = np.append(np.arange(16) / 8, np.arange(4) / 2 + np.arctan2(*longest[::-1]) / np.pi) * np.pi
        directions = np.array([np.cos(angles), np.sin(angles)])
        outline, tree = (positions @ directions).max(axis=0) + _MARGIN, KDTree(positions)
        # Blocks of nodes are tried outwards from those that hold a site, until none adds a node.
        tried = fresh = np.unique(_keys(np.floor(positions / side)))
        within, kept, count = _square(0, side), [], 0
        while len(fresh):
            if len(fresh) * side**2 > 40 * limit + 10**6:
                return None
            nodes = (_cells(fresh)[:, None] * side + within).reshape(-1, 2)
            near = (nodes @ directions <= outline).all(axis=1)
            near[near] = tree.query(nodes[near], distance_upper_bound=radius)[0] < np.inf
            kept.append(_keys(nodes[near]))
            if (count := count + near.sum()) > limit:
                return None
            grown = fresh[near.reshape(len(fresh), -1).any(axis=1) | (len(kept) == 1)]
            fresh = np.setdiff1d(grown[:, None] + _keys(_square(-1, 2)), tried)
            tried = np.union1d(tried, fresh)
        return cls(origin, spacing, np.sort(np.concatenate(kept)))

    @classmethod
    def over(cls, low: np.ndarray, high: np.ndarray, spacing: float) -> "Lattice":
        """The nodes of all cells that meet the box from `low` (2,) to `high` (2,)."""
        across, up = map(np.arange, np.floor(low / spacing), np.floor(high / spacing) + 2)
        return cls(np.zeros(2), spacing, _keys(np.stack(np.meshgrid(across, up), axis=2)).ravel())

    @classmethod
    def under(cls, points: np.ndarray, spacing: float) -> tuple["Lattice", Interpolation]:
        """The nodes of the cells that hold `points` (n, 2), and the interpolation to those.

        The cells are those of an endless lattice, so a point's weights do not depend on the other points.
        """
        cells, weights = _bilinear(points / spacing)
        cell, cells = pd.factorize(cells)
        keys, nodes = np.unique(cells[:, None] + _keys(CORNERS), return_inverse=True)
        return cls(np.zeros(2), spacing, keys), Interpolation(
            nodes.reshape(-1, 4).take(cell, axis=0), weights
        )

    def within(self, water: Any, unit: float = 1.0) -> "Lattice":
        """Its cells, cut to the shapely geometry `water`, whose unit of length is `unit` of its own."""
        shape = require("shapely").transform(water, lambda xy: (unit * xy - self.origin) / self.spacing)
        keys = self.keys[(self._find(self.keys[:, None] + _keys(CORNERS)) >= 0).all(axis=1)]
        cut = CutCells.of(shape, _cells(keys), keys, _ROW)
        keys = np.empty(len(cut.anchors), np.int64)
        keys[cut.nodes] = cut.keys[:, None] + _keys(CORNERS)
        return Lattice(self.origin, self.spacing, keys, cut)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def cells(self) -> np.ndarray:
        """How many spacings each node lies from the origin, shape (nodes, 2)."""
        return _cells(self.keys)

    @property
    def points(self) -> np.ndarray:
        """Where the nodes lie, shape (nodes, 2). Those of a cut lattice are moved into their own water."""
        return self.origin + self.spacing * (self.cut.anchors if self.cut else self.cells)

    def links(self) -> np.ndarray:
        """The pairs of nodes (links, 2) that are one spacing apart, with no land between them."""
        if self.cut:
            return self.cut.links()
        ends = self._find(self.keys + np.array([[1], [_ROW]]))
        return np.column_stack([np.nonzero(ends >= 0)[1], ends[ends >= 0]])

    def interpolation(
        self, points: np.ndarray, nearest: Callable[[Any], Any] | None = None
    ) -> tuple[Interpolation, np.ndarray]:
        """Bilinear weights for `points` (n, 2), and how far (n,) each lies outside the lattice.

        A point outside gets the mean of the nearest four nodes. `nearest` may stand in for the search: from a
        mask of those points it gives the distances and the nodes, both of shape (outside, 4).
        """
        cells, weights = _bilinear(positions := (points - self.origin) / self.spacing)
        indices = self.cut.find(cells, positions) if self.cut else self._find(cells[:, None] + _keys(CORNERS))
        beyond = np.zeros(len(points))
        if (outside := (indices < 0).any(axis=1)).any():
            distances, indices[outside] = (
                nearest(outside) if nearest else self._tree.query(points[outside], k=4)
            )
            closeness = (distances + 1e-3 * self.spacing) ** -2
            weights[outside] = closeness / closeness.sum(axis=1, keepdims=True)
            beyond[outside] = distances[:, 0] + 1e-9 * self.spacing
        return Interpolation(indices, weights), beyond

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def _find(self, keys: np.ndarray) -> np.ndarray:
        at = np.searchsorted(self.keys, keys).clip(max=len(self) - 1)
        return np.where(self.keys[at] == keys, at, -1)


def _bilinear(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The keys (n,) of the unit cells that hold `positions` (n, 2), and their corners' weights (n, 4)."""
    positions = positions.clip(-_ROW / 4, _ROW / 4)
    below = np.floor(positions)
    across, up = (positions - below).T
    weights = [(1 - across) * (1 - up), across * (1 - up), (1 - across) * up, across * up]
    return _keys(below), np.column_stack(weights)


def _keys(cells: np.ndarray) -> np.ndarray:
    return cells.astype(np.int64) @ np.array([1, _ROW])


def _cells(keys: np.ndarray) -> np.ndarray:
    rows = (keys + _ROW // 2) // _ROW
    return np.column_stack([keys - rows * _ROW, rows])


def _square(low: int, high: int) -> np.ndarray:
    return np.mgrid[low:high, low:high].reshape(2, -1).T
