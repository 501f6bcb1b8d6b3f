"""Evaluating functions that are known at nodes."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from sivi_numpyro.spatial.bases.base import row_chunks

_REACH = 1 << 30


def blend(table: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sum the rows `nodes` (n, k) of `table` (m, rank) with `weights` (n, k), giving (n, rank)."""
    starts = np.arange(0, nodes.size + 1, nodes.shape[1])
    matrix = csr_array((weights.astype(table.dtype).ravel(), nodes.ravel(), starts), (len(nodes), len(table)))
    return matrix @ table


def fill_from_lattice(
    fill: Callable[[np.ndarray, np.ndarray], None], spacing: float, points: np.ndarray, out: np.ndarray
) -> None:
    """Do the work of `fill(points, out)` by bilinear interpolation on an unbounded square lattice.

    Only the corners of occupied cells are evaluated, so the cost follows the area that the (n, 2) points
    cover and not their number, and a point's value does not depend on the other points.
    """
    position = (points / spacing).clip(-_REACH, _REACH - 2)
    cell = np.floor(position)
    fraction = (position - cell).astype(out.dtype)
    index = cell.astype(np.int64) + _REACH
    width = 2 * _REACH
    cell_of_point, cells = pd.factorize(index[:, 0] * width + index[:, 1])
    corner_of_cell, corners = pd.factorize((cells[:, None] + [0, 1, width, width + 1]).ravel())
    table = np.empty((len(corners), out.shape[1]), out.dtype)
    fill((np.column_stack(np.divmod(corners, width)) - _REACH) * spacing, table)
    for rows in row_chunks(len(out), out.shape[1], 1 << 19):
        u, v = fraction[rows].T
        weights = np.column_stack([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v])
        out[rows] = blend(table, corner_of_cell.reshape(-1, 4).take(cell_of_point[rows], axis=0), weights)
