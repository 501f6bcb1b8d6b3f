"""Neighbour graphs of areas, and the scale of the intrinsic autoregression on them."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from sivi_numpyro.formula import columns
from sivi_numpyro.gis.geometries import with_wkt
from sivi_numpyro.gis.optional import has_geometry
from sivi_numpyro.gis.polygons import Borders
from sivi_numpyro.spatial.graph_files import SUFFIXES, read_graph
from sivi_numpyro.validation import warn

Pairs = tuple[tuple[str, str], ...]

# A map has about three pairs for each area, so a longer table is more likely all pairs of areas.
MAX_EDGES = 2_000_000

# The variances of this many areas give the scale of a larger component to about 0.3%.
_SCALE_SAMPLE = 2000
# A graph of the rook's moves lists only pairs that touch, and one of nearest neighbours lists nearly all that
# do. A graph for other labels has less than this share by both counts.
_LEAST_AGREEMENT = 0.75


class Renumbered(Pairs):
    """Pairs from a graph file that counts from 0. They count from 1, unless a table turns out not to."""

    def for_labels(self, labels: Iterable[str]) -> Pairs:
        step = int("0" in map(columns.meaning, labels))
        return tuple((str(int(a) - step), str(int(b) - step)) for a, b in self)


def edge_labels(neighbours: Any) -> Pairs:
    """Pairs of labels, from a table of two columns, a list of pairs, a mapping to lists, or a graph file.

    An area that is paired with itself, or with a missing value, is listed as having no neighbour there.
    """
    if isinstance(neighbours, Renumbered):
        return neighbours
    is_file_name = isinstance(neighbours, str) and neighbours.lower().endswith(SUFFIXES)
    if is_file_name or isinstance(neighbours, os.PathLike):
        try:
            neighbours, as_written = read_graph(neighbours), read_graph(neighbours, ["0"])
        except ValueError as error:
            raise ValueError(f"neighbours: {neighbours}: {error}") from None
        if neighbours != as_written:
            return Renumbered(edge_labels(neighbours))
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


def compare_with_polygons(neighbours: Pairs, areas: Any, label: str) -> None:
    """Warn if a graph is not that of the polygons in `areas`, as when it was built for other labels."""
    try:
        if not has_geometry(areas := with_wkt(areas)):
            return
        borders = Borders(areas[areas.geometry.notna() & ~areas.geometry.is_empty], label)
    except (ValueError, ImportError):
        return
    names = [columns.label(name) for name in borders.names]
    ends = columns.find_levels(pd.Series(np.array(neighbours, object).ravel()), names).reshape(-1, 2)
    listed, touching = (
        set(map(tuple, distinct_edges(pairs).tolist()))
        for pairs in (ends[(ends >= 0).all(axis=1)], borders.pairs())
    )
    if not listed or not touching:
        return
    in_listed, in_touching, in_both = (
        {k for pair in pairs for k in pair} for pairs in (listed, touching, listed & touching)
    )
    astray = sorted(in_listed & in_touching - in_both)
    # An area that is listed with no neighbours at all, here or beyond the table.
    alone = sorted(in_touching & set(ends.ravel()) - set(ends[ends[:, 0] != ends[:, 1]].ravel()))
    common = len(listed & touching)
    if common < _LEAST_AGREEMENT * min(len(listed), len(touching)):
        problem = f"only {common} of its {len(listed)} pairs touch, of {len(touching)} that do"
    elif astray or alone:
        some = columns.listed([names[k] for k in sorted(astray + alone)], 6)
        problem = f"for {label} {some}, it lists none of the areas that they touch"
    else:
        return
    warn(f"The graph of neighbours contradicts the polygons: {problem}. Check that both use the same labels.")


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
