"""Static condensation of coefficients that only a few rows share, such as those of one site over the years.

    eta = B x + e        x | e ~ Normal(-inverse(P) B' W e, inverse(P))        P = Q + B' W B

They meet the other coefficients only through e, the rest of their rows' linear predictor. So the factor links
each to a few values of e, in place of every coefficient of a field at every time. The others then see the
Schur complement W - W B inverse(P) B' W, which couples the rows of a cluster, in place of the diagonal W.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sivi_numpyro.gaussian.sparse import Stack
from sivi_numpyro.target.declared import Coefficients, can_condense
from sivi_numpyro.validation import float_dtype

# Clusters are packed into fronts of at least this size, and e is computed for up to so many rows at a time.
# Smaller products cost more to call than to compute, and larger ones are mostly zeros.
_LEAST_FRONT, _TILE = 24, 64
# Entries of the factor. On 750 rows, where a tenth of this was saved, the further stacks made fits slower.
_LEAST_SAVED = 2e6

# The nodes (n, c) that each row reads, and its values (n, c, k) at them.
Design = tuple[np.ndarray, np.ndarray]


class Clusters(NamedTuple):
    """The cluster of each coefficient of some `sites`, one site after another, and that of each row."""

    sites: list[int]
    of_coefficient: np.ndarray
    of_row: np.ndarray

    @classmethod
    def worth_condensing(cls, sites: Sequence[Coefficients], designs: Sequence[Design]) -> "Clusters | None":
        """Those that shrink the factor most, if any do, among the sites of one linear predictor."""
        best, chosen, most = None, list[int](), _LEAST_SAVED
        for k in np.argsort([-site.scale.size for site in sites], kind="stable").tolist():
            if designs[k][1].shape[1:] != (1, 1):
                continue
            clusters = cls._connected([*chosen, k], sites, designs)
            if can_condense(clusters.sizes):
                chosen = clusters.sites
                if (saved := clusters._entries_saved(designs)) > most:
                    best, most = clusters, saved
        return best

    @classmethod
    def _connected(
        cls, own: list[int], sites: Sequence[Coefficients], designs: Sequence[Design]
    ) -> "Clusters":
        count, first, links = len(designs[0][0]), 0, []
        for k in own:
            rows = np.flatnonzero(designs[k][1])
            links += [np.add(sites[k].precision()[:2], first + count)]
            links += [np.array([rows, designs[k][0][rows, 0] + first + count])]
            first += sites[k].scale.size
        ends = np.hstack(links)
        graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (count + first,) * 2)
        labels = connected_components(graph, directed=False)[1].astype(int)
        return cls(own, labels[count:], labels[:count])

    @property
    def sizes(self) -> np.ndarray:
        """The rows or the coefficients of each cluster, whichever are more."""
        count = max(self.of_row.max(), self.of_coefficient.max()) + 1
        return np.maximum(*(np.bincount(one, minlength=count) for one in (self.of_row, self.of_coefficient)))

    def _entries_saved(self, designs: Sequence[Design]) -> float:
        members = np.bincount(self.of_coefficient, minlength=len(self.sizes))
        saved = -2.0 * len(self.of_row) * max(_LEAST_FRONT, self.sizes.max())
        for nodes, values in (one for k, one in enumerate(designs) if k not in self.sites):
            linked = np.unique(nodes.astype(int) * len(members) + self.of_row[:, None]) % len(members)
            saved += members[linked].sum() * values.shape[2] - values.size - len(nodes) * _tile(nodes, values)
        return saved


class Condensation:
    """The plan for the `clusters` of one linear predictor, whose sites have `variables` (m, k) among N.

    The factor passes e through scratch nodes, from `first` up to `end`, which lie beyond its padding at N.

    Attributes:
        pairs: Shape (2, pairs), the rows that share a cluster, in both orders and each with itself.
        entries: How many numbers the fronts of the condensed coefficients hold.
    """

    def __init__(self, clusters: Clusters, variables: Sequence[np.ndarray], size: int, first: int):
        self.sites, self._variables, self._padding = clusters.sites, variables, size
        self._others = [k for k in range(len(variables)) if k not in clusters.sites]
        count, sizes = len(clusters.of_row), clusters.sizes
        front, filled, room = np.zeros(len(sizes), int), 0, max(_LEAST_FRONT, sizes.max())
        for cluster, needed in enumerate(sizes.tolist()):
            is_full = filled + needed > room
            front[cluster], filled = front[max(cluster - 1, 0)] + is_full, needed + (0 if is_full else filled)
        self._row_front, self._front = front[clusters.of_row], front[clusters.of_coefficient]
        self._row_slot, self._slot = _places(self._row_front), _places(self._front)
        self._own, self._rows = self._slot.max() + 1, first + np.arange(count)
        self._nodes = np.full((front[-1] + 1, self._own + self._row_slot.max() + 1), size, np.int32)
        self._nodes[self._front, self._slot] = np.concatenate([variables[k].ravel() for k in self.sites])
        self._nodes[self._row_front, self._own + self._row_slot] = self._rows
        members = sparse.csr_array((np.ones(count), (np.arange(count), clusters.of_row)))
        self.pairs = np.array((members @ members.T).tocoo().coords, int)
        self.end = first + count + sum(variables[k].size for k in self._others)
        self.entries = self._nodes.size * self._own
        self._known: tuple[list[np.ndarray], list[Stack]] = [], []

    def eliminate(
        self, sites: Sequence[Coefficients], designs: Sequence[Design], weights: np.ndarray
    ) -> tuple[list[Stack], float, np.ndarray]:
        """From the rows' `weights` (n,): stacks, their log-determinant, and the weight of each pair.

        Raises:
            numpy.linalg.LinAlgError: If P is not positive definite.
        """
        (fronts, width), own, first = self._nodes.shape, self._own, 0
        design, upper = np.zeros((fronts, width - own, own)), np.zeros((fronts, own, own))
        for k in self.sites:
            (nodes, values), (rows, columns, blocks) = designs[k], sites[k].precision()
            design[self._row_front, self._row_slot, self._slot[first + nodes[:, 0]]] += values.ravel()
            rows, columns, first = first + rows, first + columns, first + sites[k].scale.size
            upper[self._front[rows], self._slot[rows], self._slot[columns]] = blocks.ravel()
        upper[:, np.arange(own), np.arange(own)] += self._nodes[:, :own] == self._padding
        by_slot = np.zeros((fronts, 1, width - own))
        by_slot[self._row_front, 0, self._row_slot] = weights
        weighted = design.mT * by_slot
        root = np.tril(np.linalg.inv(np.linalg.cholesky(upper.mT + weighted @ design))).mT
        link, (i, j) = root.mT @ weighted, self.pairs
        shared = (link.mT @ link)[self._row_front[i], self._row_slot[i], self._row_slot[j]]
        stack = Stack(self._nodes, np.concatenate([root, -root @ link], axis=2, dtype=float_dtype()))
        stack.weights[abs(stack.weights) < 1e-25] = 0
        log_det = np.log(root.diagonal(axis1=1, axis2=2)).sum()
        return [stack, *self._rest_of_eta(designs)], log_det, (i == j) * weights[i] - shared

    def _rest_of_eta(self, designs: Sequence[Design]) -> list[Stack]:
        """Stacks that copy the other coefficients to scratch nodes, and add each site's part to e.

        Only the copying follows the coefficients' scale, so the large products do not move with it.
        """
        values, (seen, stacks) = [designs[k][1] for k in self._others], self._known
        if seen and all(map(np.array_equal, values, seen)):
            return stacks
        first, stacks = self._rows[-1] + 1, []
        for k in self._others:
            copies = first + np.arange(self._variables[k].size).reshape(self._variables[k].shape)
            stacks.append(self._product(designs[k], copies))
            first += copies.size
        originals = np.concatenate([self._variables[k].ravel() for k in self._others])
        nodes = np.column_stack([np.arange(self._rows[-1] + 1, first), originals]).astype(np.int32)
        stacks.append(Stack(nodes, np.ones((len(nodes), 1, 2), float_dtype())))
        self._known = values, stacks
        return stacks

    def _product(self, design: Design, copies: np.ndarray) -> Stack:
        """e += design @ copies, in tiles of rows that read the same nodes."""
        (read, values), size = design, _tile(*design)
        tile, slot = np.divmod(_places(read[:, 0]), size)
        tile = np.unique(read[:, 0].astype(int) * len(read) + tile, return_inverse=True)[1]
        nodes = np.full((tile.max() + 1, size + values[0].size), self._padding, np.int32)
        nodes[tile, slot], nodes[tile, size:] = self._rows, copies[read].reshape(len(read), -1)
        weights = np.zeros((len(nodes), size, nodes.shape[1]), float_dtype())
        weights[:, :, :size], weights[tile, slot, size:] = np.eye(size), values.reshape(len(read), -1)
        return Stack(nodes, weights)


def _tile(nodes: np.ndarray, values: np.ndarray) -> int:
    """How many rows of a design make one product. Its identity for e should be a small part of it."""
    wanted = min(len(nodes) // (2 * nodes.max() + 2), max(8, values.shape[2] // 3))
    return int(np.clip(wanted, 1, _TILE)) if nodes.shape[1] == 1 else 1


def _places(labels: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same label."""
    order = np.argsort(labels, kind="stable")
    return (np.arange(len(labels)) - np.searchsorted(labels[order], labels[order]))[np.argsort(order)]
