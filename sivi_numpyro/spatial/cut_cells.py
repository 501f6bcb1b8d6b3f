"""Cells of a lattice that are cut along a shore, so that land thinner than a cell still parts the water.

Each connected piece of water in a cell has four corners of its own. Pieces that meet along a side share the
two corners there. So a corner beside a spit is two nodes, one for each side, and a channel narrower than a
cell is an unbroken chain of pieces.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sivi_numpyro.gis.optional import require
from sivi_numpyro.spatial.water import packed, pieces_in_cells, unpacked

CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


@dataclass(frozen=True, eq=False)
class CutCells:
    """P pieces of water. Positions are in cells.

    Attributes:
        keys: Shape (P,), ascending: the key of each piece's cell.
        nodes: Shape (P, 4), those at its `CORNERS`.
        anchors: Shape (nodes, 2), the nearest point to each node in the water that it serves.
        outlines: The `packed` polygons of those pieces that share a cell with another.
    """

    keys: np.ndarray
    nodes: np.ndarray
    anchors: np.ndarray
    outlines: np.ndarray

    @classmethod
    def of(cls, shape: Any, cells: np.ndarray, keys: np.ndarray, row: int) -> "CutCells":
        """Cut `cells` (C, 2) to `shape`. Their `keys` (C,) ascend, by 1 across and by `row` upwards."""
        shapely = require("shapely")
        cell, pieces, is_full = pieces_in_cells(shape, cells)
        keys, joins = keys[cell], []
        for step, own, theirs in ((1, [1, 3], [0, 2]), (row, [2, 3], [0, 1])):
            first, second = _matches(keys, keys + step)
            meet = is_full[first] & is_full[second]
            meet[~meet] = shapely.distance(pieces[first[~meet]], pieces[second[~meet]]) < 1e-9
            joins.append([(4 * first[meet, None] + own).ravel(), (4 * second[meet, None] + theirs).ravel()])
        pairs, size = np.hstack(joins), 4 * len(keys)
        joined = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (size, size))
        node = connected_components(joined)[1]

        corners = (cells[cell, None] + CORNERS).astype(float)
        nearest = corners.copy()
        lines = shapely.shortest_line(pieces[~is_full, None], shapely.points(corners[~is_full]))
        nearest[~is_full] = shapely.get_coordinates(lines)[::2].reshape(-1, 4, 2)
        order = np.lexsort([np.square(nearest - corners).sum(axis=2).ravel(), node])
        anchors = nearest.reshape(-1, 2)[order[np.unique(node[order], return_index=True)[1]]]
        outlines = packed(shapely.GeometryCollection(list(pieces[_is_repeated(keys)])))
        return cls(keys, node.reshape(-1, 4), anchors, outlines)

    def find(self, keys: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The nodes (n, 4) around `positions` (n, 2), whose cells have `keys`; -1 in a cell with no water."""
        shapely = require("shapely")
        point, piece = _matches(self.keys, keys)
        distance, is_open = np.zeros(len(point)), _is_repeated(point)
        distance[is_open] = shapely.distance(
            self._shapes[piece[is_open]], shapely.points(positions[point[is_open]])
        )
        order = np.lexsort([distance, point])
        best = order[np.unique(point[order], return_index=True)[1]]
        nodes = np.full((len(keys), 4), -1)
        nodes[point[best]] = self.nodes[piece[best]]
        return nodes

    def links(self, diagonals: bool = False) -> np.ndarray:
        """The pairs of nodes (links, 2) along the sides of the pieces."""
        ends = [[0, 1], [2, 3], [0, 2], [1, 3]] + ([[0, 3], [1, 2]] if diagonals else [])
        return np.unique(np.sort(self.nodes[:, ends].reshape(-1, 2)), axis=0)

    @cached_property
    def _shapes(self) -> np.ndarray:
        shapes = np.full(len(self.keys), None)
        shapes[_is_repeated(self.keys)] = require("shapely").get_parts(unpacked(self.outlines))
        return shapes


def _matches(ascending: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the pairs of positions, in `wanted` and in `ascending`, that hold equal values."""
    low, high = (np.searchsorted(ascending, wanted, side) for side in ("left", "right"))
    which = np.repeat(np.arange(len(wanted)), high - low)
    return which, np.arange(len(which)) + (high - np.cumsum(high - low))[which]


def _is_repeated(ascending: np.ndarray) -> np.ndarray:
    return np.searchsorted(ascending, ascending, "right") - np.searchsorted(ascending, ascending) > 1
