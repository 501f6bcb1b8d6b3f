"""Neighbour graphs of areas, and the scale of the intrinsic autoregression on them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from sivi_numpyro.formula import columns

MAX_EDGES = 2_000_000

# The variances of this many areas give the scale of a larger component to about 0.3%.
_SCALE_SAMPLE = 2000


def edge_labels(neighbours: Any) -> tuple[tuple[str, str], ...]:
    """Pairs of labels, from a table of two columns, a list of pairs, or a mapping to lists of neighbours.

    An area that is paired with itself, or with a missing value, is listed as having no neighbour there.
    """
    if isinstance(neighbours, Mapping):
        neighbours = [(area, other) for area, others in neighbours.items() for other in [*others] or [area]]
    if hasattr(neighbours, "to_pandas"):
        neighbours = neighbours.to_pandas()
    is_table = isinstance(neighbours, Iterable) and not isinstance(neighbours, str)
    table = pd.DataFrame(neighbours if is_table else [])
    if table.shape[1] != 2 or not 0 < len(table) <= MAX_EDGES:
        raise ValueError(
            f"neighbours must be a table with two columns of labels, and a row for each of up to "
            f"{MAX_EDGES:,} pairs of neighbouring areas; its shape is {table.shape}"
        )
    pairs = zip(*(columns.labels(table.iloc[:, k]) for k in (0, 1)), strict=True)
    return tuple((a or b, b or a) for a, b in pairs if a or b)


def distinct_edges(pairs: np.ndarray) -> np.ndarray:
    """Each pair of different areas among `pairs`, shape (m, 2), once."""
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)


def components_and_scales(edges: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The component of each area, shape (size,), and the typical variance of each component's areas.

    That is the geometric mean of the variances under the intrinsic autoregression, summing to zero (Sørbye
    and Rue, 2014). An area with no neighbour gets 1 (Freni-Sterrantino, Ventrucci and Rue, 2018).
    """
    adjacency = csr_array((np.ones(len(edges)), edges.T), (size, size))
    count, component = connected_components(adjacency, directed=False)
    precision, scales = csr_array(laplacian(adjacency + adjacency.T)), np.ones(count)
    for k in np.flatnonzero(np.bincount(component) > 1):
        members = np.flatnonzero(component == k)
        scales[k] = np.exp(np.log(_variances(precision[members][:, members])).mean())
    return component, scales


def _variances(precision: csr_array) -> np.ndarray:
    """The diagonal of a connected graph's generalised inverse, or a sample of it."""
    size = precision.shape[0]
    # Tying down one area changes the inverse by constant rows and columns, which centring removes.
    solve = splu((precision + csr_array(([1.0], ([0], [0])), (size, size))).tocsc()).solve
    chosen, variances = np.random.default_rng(0).permutation(size)[:_SCALE_SAMPLE], []
    for some in np.array_split(chosen, 1 + len(chosen) // 100):
        centred = (np.arange(size)[:, None] == some) - 1 / size
        variances.append(np.einsum("ij,ij->j", centred, solve(centred)))
    return np.concatenate(variances)
