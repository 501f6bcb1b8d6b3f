"""Orders of elimination that keep a Cholesky factor sparse.

METIS gives the best, but pymetis has no wheel for some platforms. There SciPy gives two candidates: nested
dissection by breadth-first levels, which suits lattices and series, and minimum degree, which suits groups.
"""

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


def orderings(links: sparse.csr_array) -> list[np.ndarray]:
    """Candidate orders (n,) of the nodes of a graph, from its symmetric adjacency with no diagonal."""
    if not links.nnz:
        return [np.arange(links.shape[0])]
    try:
        import pymetis
    except ImportError:
        indices = (array.astype(np.int32) for array in (links.indices, links.indptr))
        links = sparse.csr_array((np.ones(links.nnz), *indices), links.shape)
        return [_nested_dissection(links), _minimum_degree(links)]
    return [np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(links.indptr, links.indices))[0])]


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
