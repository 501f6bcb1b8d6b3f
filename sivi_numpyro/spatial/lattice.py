"""A square lattice that has nodes only near some sites, and interpolation from its nodes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

# A node's key is its row times this, plus its column. Both count from the middle of the sites.
_ROW = 2**32
_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
# How many cells the lattice reaches beyond the outline of the sites.
_MARGIN = 3


class Interpolation(NamedTuple):
    """For each of n sites, the four nodes around it and their weights. Both have shape (n, 4)."""

    indices: Any
    weights: Any

    def __matmul__(self, values: Any) -> Any:
        """Values (nodes, ...) at the sites, shape (n, ...), in NumPy or JAX."""
        weights = self.weights.reshape(self.weights.shape + (1,) * (values.ndim - 1))
        return sum(weights[:, corner] * values[self.indices[:, corner]] for corner in range(4))


@dataclass(frozen=True, eq=False)
class Lattice:
    """Nodes at `origin` (2,) plus whole multiples of `spacing`, named by their ascending `keys` (nodes,)."""

    origin: np.ndarray
    spacing: float
    keys: np.ndarray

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

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def points(self) -> np.ndarray:
        """Where the nodes lie, shape (nodes, 2)."""
        return self.origin + self.spacing * _cells(self.keys)

    def neighbours(self, across: int, up: int) -> np.ndarray:
        """The node that lies so many cells from each, or -1 if there is none; shape (nodes,)."""
        return self._find(self.keys + up * _ROW + across)

    def interpolation(self, points: np.ndarray) -> tuple[Interpolation, np.ndarray]:
        """Bilinear weights for `points` (n, 2), and how far (n,) each lies outside the lattice.

        A point outside gets the mean of the nearest nodes.
        """
        corners, weights = bilinear((points - self.origin) / self.spacing)
        indices, beyond = self._find(corners), np.zeros(len(points))
        if (outside := (indices < 0).any(axis=1)).any():
            distances, indices[outside] = self._tree.query(points[outside], k=4)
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


def bilinear(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The keys (n, 4) of the whole-numbered corners around `positions` (n, 2), and their weights (n, 4)."""
    positions = positions.clip(-_ROW / 4, _ROW / 4)
    below = np.floor(positions)
    weights = np.abs(1 - _CORNERS - (positions - below)[:, None]).prod(axis=2)
    return _keys(below[:, None] + _CORNERS), weights


def _keys(cells: np.ndarray) -> np.ndarray:
    return cells.astype(np.int64) @ np.array([1, _ROW])


def _cells(keys: np.ndarray) -> np.ndarray:
    rows = (keys + _ROW // 2) // _ROW
    return np.column_stack([keys - rows * _ROW, rows])


def _square(low: int, high: int) -> np.ndarray:
    return np.mgrid[low:high, low:high].reshape(2, -1).T
