"""A multifrontal sparse Cholesky factorisation, on the host and in float64.

Nested dissection splits the graph into a shallow tree of fronts: sets of nodes that are eliminated together.
A fit needs a dozen factorisations and tens of thousands of solves, so the result is laid out for the solves:
fronts that do not depend on each other are padded to one shape, and each such stack is one matrix product.
"""

from itertools import combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import minimum_spanning_tree

from sivi_numpyro.gaussian.ordering import orderings
from sivi_numpyro.gaussian.sparse import Stack, flush_subnormals
from sivi_numpyro.validation import float_dtype

# A subtree of so few variables is one dense front: its zeros cost less than handling its parts would.
_LEAF = 48
# A front's own triangle is stored as a square, so a long chain of nodes is cut into fronts of this size.
_MOST_OWN = 450
# A stack of its own costs a front as much as this many entries of padding.
_STACK_ENTRIES = 40_000
# A product of more operations than this is most of a factorisation, and takes the model's own precision.
_LARGE_PRODUCT = 3e9


class _Front(NamedTuple):
    """`variables` are its `own` many, then the later ones that they are linked to when they are eliminated.

    They belong to `nodes`, and its update goes to the positions `in_parent` of the front `parent`.
    """

    nodes: np.ndarray
    variables: np.ndarray
    own: int
    parent: int
    in_parent: np.ndarray


class Elimination:
    """The plan for factorising any symmetric matrix whose blocks have the `pattern` (m, m).

    Node i has `sizes[i]` variables, by default one. The matrix is given as one flat vector of "panels", which
    are the rows of each front's own variables. The nodes that `is_top` (m,) marks make the last front.

    A node's variables are eliminated from the last to the first. A basis's finer functions are then drawn
    given its broader ones, as in its prior, and the factor changes far less with the range.
    """

    def __init__(self, pattern: sparse.csr_array, sizes: np.ndarray | None = None, is_top: Any = False):
        sizes = np.ones(pattern.shape[0], int) if sizes is None else sizes
        self.size, self._pattern = int(sizes.sum()), pattern
        upper = sparse.triu(pattern, 1, "csr")
        links = (upper + upper.T).tocsr().astype(bool)
        is_top = np.broadcast_to(is_top, len(sizes))
        orders = orderings(links, sizes, is_top) if self.size else []
        partitions = [_partition(links, sizes, order) for order in orders]
        partitions = [
            np.unique(np.where(is_top, len(sizes), one), return_inverse=True)[1] for one in partitions
        ]
        plans = [(_fronts(links, sizes, one), one) for one in partitions] or [([], sizes)]
        self._fronts, self._front_of = min(plans, key=lambda plan: _entries(plan[0]))
        self._stacks, self._rank = (
            _stacked(self._fronts),
            np.argsort(np.argsort(self._front_of, kind="stable")),
        )
        self._widths = np.array([len(front.variables) for front in self._fronts], int)
        self._starts = np.cumsum([0, *(front.own * len(front.variables) for front in self._fronts)])
        # A sorted key for each node of each front, and its first column there.
        keys = [k * len(sizes) + self._rank[front.nodes] for k, front in enumerate(self._fronts)]
        columns = [sizes[front.nodes].cumsum() - sizes[front.nodes] for front in self._fronts]
        self._keys, self._columns = (np.concatenate([sizes[:0], *parts]) for parts in (keys, columns))

    @property
    def entries(self) -> int:
        """How many numbers the factor holds."""
        return sum(_padded_entries([self._fronts[k] for k in stack]) for stack in self._stacks)

    @property
    def widest(self) -> int:
        """The side of the largest dense matrix on the way."""
        return int(self._widths.max(initial=0))

    def zeros(self) -> np.ndarray:
        """The panels of a matrix of zeros."""
        return np.zeros(self._starts[-1])

    def places(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Where (b, *shape) the panels keep the blocks between the nodes `rows` and `columns`, each (b,)."""
        is_upper = self._rank[rows] <= self._rank[columns]
        front = self._front_of[np.where(is_upper, rows, columns)]
        width = self._widths[front]
        offsets = [
            (
                self._columns[np.searchsorted(self._keys, front * len(self._rank) + self._rank[nodes]), None]
                + np.arange(size)[::-1]
            )
            * np.where(is_row, width, 1)[:, None]
            for nodes, size, is_row in zip((rows, columns), shape, (is_upper, ~is_upper), strict=True)
        ]
        return (self._starts[front, None] + offsets[0])[:, :, None] + offsets[1][:, None, :]

    def panels(self, values: np.ndarray) -> np.ndarray:
        """Those of the matrix with `values` at the pattern's entries, if every node is one variable."""
        panels = self.zeros()
        rows, columns = self._pattern.tocoo().coords
        panels[self.places(rows, columns, (1, 1)).ravel()] = values
        return panels

    def factorise(self, panels: np.ndarray) -> tuple[tuple[Stack, ...], float, bool]:
        """The inverse factor of a matrix, as in `inverse_root`."""
        passed: dict[int, list[_Update]] = {}
        stacks, log_det, definite = [], 0.0, True
        for members in self._stacks:
            own, later = _padded_shape([self._fronts[k] for k in members])
            nodes = np.full((len(members), own + later), self.size, np.int32)
            weights = np.zeros((len(members), own, own + later), float_dtype())
            weights[:, np.arange(own), np.arange(own)] = 1
            for slot, k in enumerate(members):
                front = self._fronts[k]
                count, width = front.own, len(front.variables)
                panel, rest = panels[self._starts[k] : self._starts[k + 1]].reshape(count, width), None
                if k in passed:
                    matrix = _summed(passed.pop(k), width)
                    panel, rest = panel + matrix[:count], matrix[count:, count:]
                root, own_log_det, own_definite = inverse_root(panel[:, :count].T)
                link = root.T @ panel[:, count:]
                if width > count:
                    passed.setdefault(front.parent, []).append(_Update(front.in_parent, link, rest))
                beyond = slice(own, own + width - count)
                nodes[slot, :count], nodes[slot, beyond] = front.variables[:count], front.variables[count:]
                weights[slot, :count, :count], weights[slot, :count, beyond] = root, -root @ link
                log_det, definite = log_det + own_log_det, definite and own_definite
            stacks.append(Stack(nodes, flush_subnormals(weights)))
        return tuple(stacks), log_det, definite


class _Update(NamedTuple):
    """The Schur complement `rest - link' link`, for positions `at` of the parent. Leaves have no rest."""

    at: np.ndarray
    link: np.ndarray
    rest: np.ndarray | None


def _summed(updates: list[_Update], width: int) -> np.ndarray:
    """Their sum (width, width). The links that span most of it make one product, which is far quicker."""
    wide = [update for update in updates if 2 * len(update.at) > width]
    count, row = sum(len(update.link) for update in wide), 0
    links = np.zeros((count, width), float_dtype() if count * width**2 > _LARGE_PRODUCT else float)
    for at, link, _ in wide:
        links[row : (row := row + len(link)), at if len(at) < width else slice(None)] = link
    matrix = np.negative(links.T @ links, dtype=float)
    for at, link, rest in updates:
        if 2 * len(at) <= width:
            rest = (0 if rest is None else rest) - link.T @ link
        if rest is None:
            continue
        ends = [0, *((at[1:] - at[:-1] > 1).nonzero()[0] + 1).tolist(), len(at)]
        if 16 * (len(ends) - 1) > len(at):
            matrix[at[:, None], at] += rest
            continue
        # Slices are ten times quicker than indices. Only the upper triangle is read.
        runs = [(slice(a, b), slice(at[a], at[a] + b - a)) for a, b in pairwise(ends)]
        for (rows, to_rows), (columns, to_columns) in combinations_with_replacement(runs, 2):
            matrix[to_rows, to_columns] += rest[rows, columns]
    return matrix


def inverse_root(precision: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """A matrix R with R R' = inverse(precision), log |det R|, and whether `precision` is positive definite.

    Only its lower triangle is read. If it is not definite, upward curvature counts by its size.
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


def _fronts(links: sparse.csr_array, sizes: np.ndarray, front_of: np.ndarray) -> list[_Front]:
    """The fronts, each after those that it depends on, from the number (m,) of each node's front."""
    order = np.argsort(front_of, kind="stable")
    rank, ends = np.argsort(order), np.cumsum(np.bincount(front_of))
    ranked, firsts = links[order], sizes.cumsum() - sizes
    fronts: list[_Front] = []
    children: dict[int, list[tuple[int, np.ndarray]]] = {}
    for k, (begin, end) in enumerate(pairwise([0, *ends])):
        linked = rank[ranked.indices[ranked.indptr[begin] : ranked.indptr[end]]]
        below = children.pop(k, [])
        ranks = np.unique(
            np.concatenate([np.arange(begin, end), linked[linked >= end], *(r for _, r in below)])
        )
        nodes = order[ranks]
        columns = sizes[nodes].cumsum() - sizes[nodes]
        for child, later in below:
            at = _ranges(columns[np.searchsorted(ranks, later)], sizes[order[later]])
            fronts[child] = fronts[child]._replace(in_parent=at)
        parent = int(front_of[nodes[end - begin]]) if len(ranks) > end - begin else -1
        children.setdefault(parent, []).append((k, ranks[end - begin :]))
        own = int(sizes[nodes[: end - begin]].sum())
        fronts.append(
            _Front(nodes, _ranges(firsts[nodes][::-1], sizes[nodes][::-1])[::-1], own, parent, ranks[:0])
        )
    return fronts


def _ranges(firsts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`arange(first, first + size)` for each pair, end to end."""
    return np.repeat(firsts - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum())


def _partition(links: sparse.csr_array, sizes: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Each node's front. Small subtrees of the elimination tree are packed, and chains above them merged."""
    size, widths = links.shape[0], sizes[order].tolist()
    parent = _elimination_tree(links[order][:, order])
    subtree, large_children = [*widths, 0], [0] * (size + 1)
    for node in range(size):
        subtree[parent[node]] += subtree[node]
        large_children[parent[node]] += subtree[node] > _LEAF
    front, owned = [-1] * (size + 1), list[int]()
    open_leaf: dict[int, tuple[int, int]] = {}
    for node in reversed(range(size)):
        above, count = parent[node], len(owned)
        in_chain = subtree[node] > _LEAF and large_children[above] == 1
        if above < size and (
            subtree[above] <= _LEAF or (in_chain and owned[front[above]] + widths[node] <= _MOST_OWN)
        ):
            front[node] = front[above]
        elif subtree[node] <= _LEAF:
            leaf, filled = open_leaf.get(front[above], (count, 0))
            front[node], filled = (leaf, filled) if filled + subtree[node] <= _LEAF else (count, 0)
            open_leaf[front[above]] = front[node], filled + subtree[node]
        else:
            front[node] = count
        if front[node] == count:
            owned.append(0)
        owned[front[node]] += widths[node]
    return (len(owned) - 1 - np.array(front[:size]))[np.argsort(order)]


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
    sides = np.array([(fronts[k].own, len(fronts[k].variables) - fronts[k].own) for k in members])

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
    return max(front.own for front in fronts), max(len(front.variables) - front.own for front in fronts)


def _padded_entries(fronts: list[_Front]) -> int:
    own, later = _padded_shape(fronts)
    return len(fronts) * own * (own + later)


def _entries(fronts: list[_Front]) -> int:
    return sum(front.own * len(front.variables) for front in fronts)
