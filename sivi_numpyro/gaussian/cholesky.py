"""A multifrontal sparse Cholesky factorisation, on the host and in float64.

Nested dissection splits the graph into a shallow tree of fronts: sets of nodes that are eliminated together.
A fit needs a dozen factorisations and tens of thousands of solves, so the result is laid out for the solves:
fronts that do not depend on each other are padded to one shape, and each such stack is one matrix product.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import minimum_spanning_tree

from sivi_numpyro.gaussian.ordering import orderings
from sivi_numpyro.gaussian.sparse import Stack
from sivi_numpyro.validation import float_dtype

_LEAF = 48
# A stack of its own costs a front as much as this many entries of padding.
_STACK_ENTRIES = 40_000


class _Front(NamedTuple):
    """`nodes` are its `own` many, then the later ones that they are linked to when they are eliminated.

    `entries` of the matrix go to the flat `places` of the front, and its update to `in_parent` of `parent`.
    """

    nodes: np.ndarray
    own: int
    entries: np.ndarray
    places: np.ndarray
    parent: int
    in_parent: np.ndarray


class Elimination:
    """The plan for factorising any symmetric matrix that has the entries of `pattern`."""

    def __init__(self, pattern: sparse.csr_array):
        self.size = pattern.shape[0]
        upper = sparse.triu(pattern, 1, "csr")
        links = (upper + upper.T).tocsr()
        plans = (_fronts(pattern, _partition(links, order)) for order in orderings(links))
        self._fronts = min(plans, key=_entries) if self.size else []
        self._stacks = _stacked(self._fronts)

    @property
    def entries(self) -> int:
        """How many numbers the factor holds."""
        return sum(_padded_entries([self._fronts[k] for k in stack]) for stack in self._stacks)

    @property
    def widest(self) -> int:
        """The side of the largest dense matrix on the way."""
        return max((len(front.nodes) for front in self._fronts), default=0)

    def factorise(self, values: np.ndarray) -> tuple[tuple[Stack, ...], float, bool]:
        """The inverse factor of the matrix with `values` at the pattern's entries, as in `inverse_root`."""
        updates: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        stacks, log_det, definite = [], 0.0, True
        for members in self._stacks:
            own, later = _padded_shape([self._fronts[k] for k in members])
            nodes = np.full((len(members), own + later), self.size, np.int32)
            weights = np.zeros((len(members), own, own + later), float_dtype())
            weights[:, np.arange(own), np.arange(own)] = 1
            for slot, k in enumerate(members):
                front = self._fronts[k]
                count, width = front.own, len(front.nodes)
                matrix = np.zeros((width, width))
                matrix.flat[front.places] = values[front.entries]
                for at, update in updates.pop(k, ()):
                    matrix[np.ix_(at, at)] += update
                root, own_log_det, own_definite = inverse_root(matrix[:count, :count])
                link = root.T @ matrix[:count, count:]
                if width > count:
                    update = matrix[count:, count:] - link.T @ link
                    updates.setdefault(front.parent, []).append((front.in_parent, update))
                beyond = slice(own, own + width - count)
                nodes[slot, :count], nodes[slot, beyond] = front.nodes[:count], front.nodes[count:]
                weights[slot, :count, :count], weights[slot, :count, beyond] = root, -root @ link
                log_det, definite = log_det + own_log_det, definite and own_definite
            # Subnormal numbers, which far-apart nodes give, are very slow to multiply.
            weights[abs(weights) < 1e-25] = 0
            stacks.append(Stack(nodes, weights))
        return tuple(stacks), log_det, definite


def inverse_root(precision: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """A matrix R with R R' = inverse(precision), log |det R|, and whether `precision` is positive definite.

    If it is not, upward curvature counts by its size.
    """
    if not len(precision):
        return precision, 0.0, True
    lower, failed = lapack.dpotrf(precision, lower=True)
    if not failed:
        return lapack.dtrtri(lower, lower=True)[0].T, -float(np.log(np.diag(lower)).sum()), True
    sizes = abs(np.diag(precision))
    unit = np.where(sizes > 0, sizes, 1) ** -0.5
    values, vectors = np.linalg.eigh(unit * precision * unit[:, None])
    sds = np.maximum(abs(values), max(1e-6, -values[0] / 2)) ** -0.5
    return unit[:, None] * vectors * sds, float(np.log(unit * sds).sum()), False


def _fronts(pattern: sparse.csr_array, front_of: np.ndarray) -> list[_Front]:
    """The fronts, each after those that it depends on, from the number (n,) of each node's front."""
    order = np.argsort(front_of, kind="stable")
    rank, ends = np.argsort(order), np.cumsum(np.bincount(front_of))
    numbered = sparse.csr_array((np.arange(pattern.nnz) + 1, rank[pattern.indices], pattern.indptr))[order]
    rows = np.repeat(np.arange(len(order)), np.diff(numbered.indptr))
    fronts: list[_Front] = []
    children: dict[int, list[int]] = {}
    for k, (begin, end) in enumerate(zip([0, *ends[:-1]], ends, strict=True)):
        at = slice(numbered.indptr[begin], numbered.indptr[end])
        kept = numbered.indices[at] >= begin
        columns = numbered.indices[at][kept]
        passed = {child: rank[fronts[child].nodes[fronts[child].own :]] for child in children.pop(k, ())}
        ranks = np.unique(np.concatenate([columns, *passed.values()]))
        for child, later in passed.items():
            fronts[child] = fronts[child]._replace(in_parent=np.searchsorted(ranks, later))
        parent = int(front_of[order[ranks[end - begin]]]) if len(ranks) > end - begin else -1
        children.setdefault(parent, []).append(k)
        places = (rows[at][kept] - begin) * len(ranks) + np.searchsorted(ranks, columns)
        fronts.append(
            _Front(order[ranks], end - begin, numbered.data[at][kept] - 1, places, parent, ranks[:0])
        )
    return fronts


def _partition(links: sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """Each node's front. Small subtrees of the elimination tree are packed, and chains above them merged."""
    size = links.shape[0]
    parent = _elimination_tree(links[order][:, order])
    subtree, large_children = [1] * (size + 1), [0] * (size + 1)
    for node in range(size):
        subtree[parent[node]] += subtree[node]
        large_children[parent[node]] += subtree[node] > _LEAF
    front, count = [-1] * (size + 1), 0
    open_leaf: dict[int, tuple[int, int]] = {}
    for node in reversed(range(size)):
        above = parent[node]
        if above < size and (
            subtree[above] <= _LEAF or (subtree[node] > _LEAF and large_children[above] == 1)
        ):
            front[node] = front[above]
            continue
        front[node] = count
        if subtree[node] <= _LEAF:
            leaf, filled = open_leaf.get(front[above], (count, 0))
            front[node], filled = (leaf, filled) if filled + subtree[node] <= _LEAF else (count, 0)
            open_leaf[front[above]] = front[node], filled + subtree[node]
        count += front[node] == count
    return (count - 1 - np.array(front[:size]))[np.argsort(order)]


def _elimination_tree(links: sparse.csr_array) -> list[int]:
    """Each node's parent, or the number of nodes for a root. A spanning tree by later ends has the same."""
    size = links.shape[0]
    upper = sparse.triu(links, 1, "coo")
    tree = minimum_spanning_tree(sparse.csr_array((upper.col + 1.0, upper.coords), links.shape)).tocoo()
    parent, top = [size] * size, list(range(size))
    for late, node in sorted(
        zip(np.maximum(*tree.coords).tolist(), np.minimum(*tree.coords).tolist(), strict=True)
    ):
        while top[node] != node:
            top[node] = top[top[node]]
            node = top[node]
        parent[node] = top[node] = late
    return parent


def _stacked(fronts: list[_Front]) -> list[list[int]]:
    """Groups of independent fronts of like shape: the leaves, and then the others from the deepest up."""
    parents, depth = {front.parent for front in fronts}, {-1: 0}
    levels: dict[int, list[int]] = {}
    for k in reversed(range(len(fronts))):
        depth[k] = depth[fronts[k].parent] + 1
        levels.setdefault(depth[k] if k in parents else len(fronts) + 1, []).append(k)
    return [stack for level in sorted(levels, reverse=True) for stack in _split(fronts, levels[level])]


def _split(fronts: list[_Front], members: list[int]) -> list[list[int]]:
    """Cut a group in two, by either side of its fronts, for as long as that saves much padding."""
    sides = np.array([(fronts[k].own, len(fronts[k].nodes) - fronts[k].own) for k in members])

    def running_entries(sides: np.ndarray) -> np.ndarray:
        largest = np.maximum.accumulate(sides)
        return np.arange(1, len(sides) + 1) * largest[:, 0] * largest.sum(1)

    whole = running_entries(sides)[-1]
    least, halves = min(0.85 * whole, whole - _STACK_ENTRIES), None
    for order in np.argsort(sides, axis=0, kind="stable").T if len(members) > 1 else ():
        totals = running_entries(sides[order])[:-1] + running_entries(sides[order[::-1]])[-2::-1]
        if totals.min() < least:
            least, halves = totals.min(), np.split(np.array(members)[order], [totals.argmin() + 1])
    return (
        [members] if halves is None else [part for half in halves for part in _split(fronts, half.tolist())]
    )


def _padded_shape(fronts: list[_Front]) -> tuple[int, int]:
    return max(front.own for front in fronts), max(len(front.nodes) - front.own for front in fronts)


def _padded_entries(fronts: list[_Front]) -> int:
    own, later = _padded_shape(fronts)
    return len(fronts) * own * (own + later)


def _entries(fronts: list[_Front]) -> int:
    return sum(front.own * len(front.nodes) for front in fronts)
