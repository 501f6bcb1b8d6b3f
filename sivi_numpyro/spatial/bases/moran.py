"""Moran eigenvectors on a triangular mesh, interpolated to the sites (PICAR: Lee and Haran, 2022)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sivi_numpyro.spatial.bases.base import Basis, Frame, as_coords, row_chunks
from sivi_numpyro.spatial.bases.construction import distinct_sites, leading_eigenpairs
from sivi_numpyro.spatial.lattice import Interpolation
from sivi_numpyro.validation import require_count

# The eigenproblem's time and memory grow with the nodes times the rank.
_MAX_NODES = 10_000
# The eigenvectors fall to zero at the mesh's edge, so it lies this share of the extent beyond the sites.
_MARGIN = 0.1
# The two edges of an equilateral triangle along which nodes are counted.
_AXES = np.array([[1, 0], [0.5, np.sqrt(3) / 2]])


@dataclass(frozen=True, eq=False, repr=False)
class MoranBasis(Basis):
    """Piecewise-linear functions on equilateral triangles of side `spacing`. Made by `moran_basis`.

    `node_at` (k, k) gives each lattice point's row in `table` (nodes + 1, rank), whose last row is the
    zero of points off the mesh. The middle lattice point is the frame's origin.
    """

    spacing: float
    node_at: np.ndarray
    table: np.ndarray

    @property
    def rank(self) -> int:
        return self.table.shape[1]

    def _fill(self, points: np.ndarray, out: np.ndarray) -> None:
        table, size = self.table.astype(out.dtype, copy=False), len(self.node_at)
        for rows in row_chunks(len(out), out.shape[1], 1 << 19):
            position = (points[rows] @ np.linalg.inv(self.spacing * _AXES) + size // 2).clip(0, size - 2)
            (i, j), (u, v) = position.astype(np.intp).T, (position % 1).T
            # Each lattice cell is two triangles, which share the corners (1, 0) and (0, 1).
            far = u + v > 1
            corners = [self.node_at[i + far, j + far], self.node_at[i + 1, j], self.node_at[i, j + 1]]
            weights = [np.abs(1 - u - v), np.where(far, 1 - v, u), np.where(far, 1 - u, v)]
            out[rows] = (
                Interpolation(np.column_stack(corners), np.column_stack(weights).astype(out.dtype)) @ table
            )


def moran_basis(coords: Any, rank: int = 50, *, mesh_nodes: int | None = None) -> MoranBasis:
    """Build the leading eigenvectors of Moran's operator on a mesh that covers the sites' convex hull.

    The operator is the mesh's adjacency matrix with the constant projected out, so the basis needs an
    intercept beside it. All functions share one scale, which makes the rows of `basis(coords)` have a
    mean squared length of 1. Beyond the mesh they are zero.

    Args:
        coords: (n, 2) training sites, in any one unit of length.
        rank: The number of functions; at most the number of distinct sites.
        mesh_nodes: Roughly how many nodes the mesh has: from 3 * rank to 10,000. By default it grows with
            the rank, from 1,000.
    """
    coords, rank = as_coords(coords), require_count("rank", rank)
    if coords.shape[1] != 2:
        raise ValueError(f"coords must have shape (n, 2) for a triangular mesh, not {coords.shape}.")
    if 3 * rank > _MAX_NODES:
        raise ValueError(f"rank is {rank}, but a Moran basis can have at most {_MAX_NODES // 3} functions.")
    if mesh_nodes is None:
        mesh_nodes = max(1000, min(20 * rank, 3000 + 2 * rank), 3 * rank)
    if not max(3 * rank, 30) <= require_count("mesh_nodes", mesh_nodes) <= _MAX_NODES:
        raise ValueError(
            f"mesh_nodes must be between {max(3 * rank, 30)} and {_MAX_NODES}, not {mesh_nodes}."
        )
    frame = Frame.around(coords)
    points, counts = distinct_sites(coords, frame, rank, limit=8000)

    spacing, on_mesh = _mesh(coords, frame, mesh_nodes)
    node_at = np.full(on_mesh.shape, on_mesh.sum())
    node_at[on_mesh] = np.arange(on_mesh.sum())
    _, vectors = leading_eigenpairs(_moran_operator(node_at, on_mesh), rank)
    basis = MoranBasis(frame, spacing, node_at, np.vstack([vectors, np.zeros(rank)]))
    values = np.empty((len(points), rank))
    basis._fill(points, values)
    return replace(basis, table=basis.table / np.sqrt(np.average((values**2).sum(axis=1), weights=counts)))


def _mesh(coords: np.ndarray, frame: Frame, num_nodes: int) -> tuple[float, np.ndarray]:
    """The spacing, and which lattice points (k, k) lie within the margin of the sites' hull."""
    # The hull is taken as the sites' reach in 24 directions, which also serves for sites on a line.
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    reaches = [(directions @ frame(coords[rows]).T).max(axis=1) for rows in row_chunks(len(coords), 24)]
    limits = np.max(reaches, axis=0) + _MARGIN

    def covered(spacing: float) -> np.ndarray:
        half = int(1 / spacing) + 3
        lattice = np.moveaxis(np.mgrid[-half : half + 1, -half : half + 1], 0, -1) @ (spacing * _AXES)
        return (lattice @ directions.T <= limits).all(axis=-1)

    trial = 0.01 * np.sqrt(2)
    spacing = float(trial * np.sqrt(covered(trial).sum() / num_nodes))
    return spacing, covered(spacing)


def _moran_operator(node_at: np.ndarray, on_mesh: np.ndarray) -> np.ndarray:
    i, j = np.nonzero(on_mesh)
    adjacency = np.zeros((len(i), len(i) + 1))
    for di, dj in ((1, 0), (0, 1), (1, -1), (-1, 0), (0, -1), (-1, 1)):
        adjacency[node_at[i, j], node_at[i + di, j + dj]] = 1
    operator = adjacency[:, :-1]
    operator -= operator.mean(axis=0)
    operator -= operator.mean(axis=1, keepdims=True)
    return operator
