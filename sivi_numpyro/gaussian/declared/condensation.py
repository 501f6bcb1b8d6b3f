"""Static condensation of coefficients that only a few rows share, such as those of one site over the years.

    eta = B x + e        x | e ~ Normal(-inverse(P) B' W e, inverse(P))        P = Q + B' W B

They meet the other coefficients only through e, the rest of their rows' linear predictor. So the factor links
each to a few values of e, in place of every coefficient of a field at every time. The others then see the
Schur complement W - W B inverse(P) B' W, which couples the rows of a cluster, in place of the diagonal W.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sivi_numpyro.gaussian.sparse import Stack, flush_subnormals
from sivi_numpyro.target.declared import Coefficients
from sivi_numpyro.validation import float_dtype

# Clusters are packed into fronts of at least this size, and e is computed for up to so many rows at a time.
# Smaller products cost more to call than to compute, and larger ones are mostly zeros.
_LEAST_FRONT, _TILE = 24, 64
# Entries of the factor. On 750 rows, where a tenth of this was saved, the further stacks made fits slower.
_LEAST_SAVED = 2e6

# Condensing takes a dense matrix for each cluster of rows, and memory for each pair of rows in one.
_LARGEST_CLUSTER, _MOST_PAIRS = 256, 10**7
# A remainder that would add more entries than this to the factor is taken to be independent of the others.
_MOST_LINKS = 2 * 10**7
# Nodes of more coefficients than this are dense, such as a basis at one time.
NARROW = 8

# The nodes (n, c) that each row reads, and its values (n, c, k) at them.
Design = tuple[np.ndarray, np.ndarray]


def plan_links(
    sites: Sequence[Coefficients], designs: Mapping[int, Design]
) -> tuple["Clusters | None", list[int]]:
    """Among the sites that have these `designs` in one linear predictor, those to condense and to unlink.

    The clusters are those that shrink the factor most, if any do.
    """
    if sum(sites[k].scale.size for k in designs) ** 2 / 2 < _LEAST_SAVED:
        return None, []
    best, chosen, most = None, list[int](), _LEAST_SAVED
    for k in sorted(designs, key=lambda k: -sites[k].scale.size):
        if designs[k][1].shape[1:] == (1, 1):
            clusters = Clusters.connected([*chosen, k], sites, designs)
            if clusters.are_small and clusters.reach(sites, designs).max() ** 2 <= 2 * _MOST_LINKS:
                chosen = clusters.sites
                if (saved := clusters.entries_saved(designs)) > most:
                    best, most = clusters, saved
    unlinked = []
    for k in designs:
        if sites[k].is_remainder and not (best and k in best.sites):
            clusters = Clusters.connected([k], sites, designs)
            if clusters.reach(sites, designs)[clusters.of_node].sum() * sites[k].scale.shape[1] > _MOST_LINKS:
                unlinked.append(k)
    return best, unlinked


class Clusters(NamedTuple):
    """The cluster of each node of some `sites`, one site after another, and that of each row."""

    sites: list[int]
    of_node: np.ndarray
    of_row: np.ndarray

    @classmethod
    def connected(
        cls, own: list[int], sites: Sequence[Coefficients], designs: Mapping[int, Design]
    ) -> "Clusters":
        """The connected components of the sites `own`, through their priors and the rows."""
        count, first, links = len(designs[own[0]][0]), 0, []
        for k in own:
            rows = np.flatnonzero(designs[k][1].any(axis=(1, 2)))
            links += [np.add(sites[k].precision()[:2], first + count)]
            links += [np.array([rows, designs[k][0][rows, 0] + first + count])]
            first += len(sites[k].scale)
        ends = np.hstack(links)
        graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (count + first,) * 2)
        labels = connected_components(graph, directed=False)[1].astype(int)
        return cls(own, labels[count:], labels[:count])

    @property
    def sizes(self) -> np.ndarray:
        """The rows or the nodes of each cluster, whichever are more."""
        count = max(self.of_row.max(), self.of_node.max()) + 1
        return np.maximum(*(np.bincount(one, minlength=count) for one in (self.of_row, self.of_node)))

    @property
    def are_small(self) -> bool:
        sizes = self.sizes
        return bool(sizes.max() <= _LARGEST_CLUSTER and sizes @ sizes <= _MOST_PAIRS)

    def reach(self, sites: Sequence[Coefficients], designs: Mapping[int, Design]) -> np.ndarray:
        """How many dense coefficients each cluster is linked to. Links to several nodes fill in the rest."""
        found = np.zeros(len(self.sizes))
        for k in designs.keys() - self.sites:
            count, width = sites[k].scale.shape
            if width > NARROW:
                found += width * np.where(self._nodes_met(designs[k][0]) > 1, count, 1)
        return found

    def entries_saved(self, designs: Mapping[int, Design]) -> float:
        """By how much condensing them shrinks the factor."""
        members = np.bincount(self.of_node, minlength=len(self.sizes))
        saved = -2.0 * len(self.of_row) * max(_LEAST_FRONT, self.sizes.max())
        for nodes, values in (one for k, one in designs.items() if k not in self.sites):
            saved += members @ self._nodes_met(nodes) * values.shape[2]
            saved -= values.size + len(nodes) * _tile(nodes, values)
        return saved

    def _nodes_met(self, nodes: np.ndarray) -> np.ndarray:
        """How many distinct `nodes` (n, c) the rows of each cluster read."""
        count = len(self.sizes)
        return np.bincount(np.unique(nodes.astype(int) * count + self.of_row[:, None]) % count, None, count)


class Condensation:
    """The plan for the `clusters` of one linear predictor, whose linked sites have `variables` (m, k) of N.

    The factor passes e through scratch nodes, from `first` up to `end`, which lie beyond its padding at N.

    Attributes:
        pairs: Shape (2, pairs), the rows that share a cluster, in both orders and each with itself.
        entries: How many numbers the fronts of the condensed coefficients hold.
    """

    def __init__(self, clusters: Clusters, variables: Mapping[int, np.ndarray], size: int, first: int):
        self.sites, self._variables, self._padding = clusters.sites, variables, size
        self._others = [k for k in variables if k not in clusters.sites]
        count, sizes = len(clusters.of_row), clusters.sizes
        front, filled, room = np.zeros(len(sizes), int), 0, max(_LEAST_FRONT, sizes.max())
        for cluster, needed in enumerate(sizes.tolist()):
            is_full = filled + needed > room
            front[cluster], filled = front[max(cluster - 1, 0)] + is_full, needed + (0 if is_full else filled)
        self._row_front, self._front = front[clusters.of_row], front[clusters.of_node]
        self._row_slot, self._slot = _places(self._row_front), _places(self._front)
        self._own, self._rows = self._slot.max() + 1, first + np.arange(count)
        self._nodes = np.full((front[-1] + 1, self._own + self._row_slot.max() + 1), size, np.int32)
        self._nodes[self._front, self._slot] = np.concatenate([variables[k].ravel() for k in self.sites])
        self._nodes[self._row_front, self._own + self._row_slot] = self._rows
        members = sparse.csr_array((np.ones(count), (np.arange(count), clusters.of_row)))
        self.pairs = np.array((members @ members.T).tocoo().coords, int)
        self.end = first + count + sum(variables[k].size for k in self._others)
        self.entries = self._nodes.size * self._own

    def eliminate(
        self, sites: Sequence[Coefficients], designs: Mapping[int, Design], weights: np.ndarray
    ) -> tuple[Stack, float, np.ndarray]:
        """From the rows' `weights` (n,): a stack, its log-determinant, and the weight of each pair.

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
        both = flush_subnormals(np.concatenate([root, -root @ link], axis=2, dtype=float_dtype()))
        log_det = np.log(root.diagonal(axis1=1, axis2=2)).sum()
        return Stack(self._nodes, both), log_det, (i == j) * weights[i] - shared

    def rest_of_eta(self, designs: Mapping[int, Design]) -> list[Stack]:
        """Stacks that copy the other coefficients to scratch nodes, and add each site's part to e.

        Only the copying follows the coefficients' scale, so the large products do not move with it.
        """
        first, stacks = self._rows[-1] + 1, []
        for k in self._others:
            copies = first + np.arange(self._variables[k].size).reshape(self._variables[k].shape)
            stacks.append(self._product(designs[k], copies))
            first += copies.size
        originals = np.concatenate([self._variables[k].ravel() for k in self._others])
        nodes = np.column_stack([np.arange(self._rows[-1] + 1, first), originals]).astype(np.int32)
        return [*stacks, Stack(nodes, np.ones((len(nodes), 1, 2), float_dtype()))]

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
