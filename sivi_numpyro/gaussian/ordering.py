"""Orders of elimination that keep a Cholesky factor sparse.

METIS gives the best, but pymetis has no wheel for some platforms. There SciPy gives two candidates: nested
dissection by breadth-first levels, which suits lattices and series, and minimum degree, which suits groups.
"""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spilu

# Pieces of at most this many nodes are not cut further.
_SMALLEST_CUT = 32
# A node with this many times the median degree would tie distant levels together, so it is eliminated last.
_HUB_DEGREE = 10
# The least share of a piece's nodes that each side of a cut should keep.
_BALANCE = 0.35


def orderings(links: sparse.csr_array, sizes: np.ndarray, is_top: np.ndarray) -> list[np.ndarray]:
    """Candidate orders (n,) of a graph's nodes, from its symmetric adjacency with no diagonal.

    Each node stands for `sizes` (n,) variables. Those that are linked to most others come last, and after
    them those that `is_top` (n,) marks. Wide nodes either take their turn among the rest, or follow them.
    """
    degree, orders = np.diff(links.indptr) + len(sizes) * is_top, []
    is_last = degree > len(sizes) / 2
    last, is_wide = np.flatnonzero(is_last), ~is_last & (sizes > _SMALLEST_CUT / 4)
    plans = [[~is_last]]
    if is_wide.any() and (~is_last & ~is_wide).any():
        plans.append([~is_last & ~is_wide, is_wide])
    for plan in plans:
        parts = [
            [nodes[order] for order in _of_part(links[nodes][:, nodes], sizes[nodes])]
            for nodes in map(np.flatnonzero, plan)
        ]
        orders += [np.concatenate([*one, last[np.argsort(degree[last])]]) for one in product(*parts)]
    return orders


def _of_part(links: sparse.csr_array, sizes: np.ndarray) -> list[np.ndarray]:
    if not links.nnz:
        return [np.arange(links.shape[0])]
    try:
        import pymetis
    except ImportError:
        indices = (array.astype(np.int32) for array in (links.indices, links.indptr))
        links = sparse.csr_array((np.ones(links.nnz), *indices), links.shape)
        return [_nested_dissection(links), _minimum_degree(links)]
    adjacency = pymetis.CSRAdjacency(links.indptr, links.indices)
    return [np.asarray(pymetis.nested_dissection(adjacency, vweights=sizes if sizes.max() > 1 else None)[0])]


def _minimum_degree(links: sparse.csr_array) -> np.ndarray:
    """SuperLU's order. SciPy gives it only with a factorisation, so this asks for one that drops all fill."""
    dominant = (links + sparse.diags_array(10.0 * (links.sum(axis=1) + 1))).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, diag_pivot_thresh=0, **options).perm_c)


def _nested_dissection(links: sparse.csr_array) -> np.ndarray:
    """Cut each connected piece in two, and put the cut after both halves (George and Liu, 1978)."""
    degree = np.diff(links.indptr)
    is_hub = degree > _HUB_DEGREE * np.median(degree[degree > 0])
    backwards, pieces = [np.flatnonzero(is_hub)], [np.flatnonzero(~is_hub)]
    while pieces:
        nodes = pieces.pop()
        if len(nodes) <= _SMALLEST_CUT:
            backwards.append(nodes)
            continue
        graph = links[nodes][:, nodes]
        count, component = connected_components(graph, directed=False)
        if count > 1:
            pieces += np.split(nodes[np.argsort(component, kind="stable")], np.bincount(component).cumsum())
        else:
            cut = _separator(graph)
            backwards.append(nodes[cut])
            pieces.append(nodes[~cut])
    return np.concatenate(backwards[::-1])


def _separator(graph: sparse.csr_array) -> np.ndarray:
    """The mask (n,) of the smallest level near the middle of a breadth-first search from the graph's rim."""
    start, cuts = 0, []
    for _ in range(3):
        level = dijkstra(graph, indices=start, unweighted=True).astype(int)
        first, last = np.quantile(level, [_BALANCE, 1 - _BALANCE]).astype(int)
        sizes = np.bincount(level)[first : last + 1]
        smallest = first + np.flatnonzero(sizes == sizes.min())
        cuts.append(level == smallest[len(smallest) // 2])
        start = int(level.argmax())
    return min(cuts, key=np.count_nonzero)
