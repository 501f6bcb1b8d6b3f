"""An intrinsic autoregression with partial sums as further latents, which keep its precision sparse.

A penalty on the sum of all areas links every pair of them. So the areas are gathered into small clusters of
neighbours, those into larger ones, and so on. Each cluster gets a latent that is the sum of its members plus
a little noise, and the last is held near zero. With those integrated out, the areas have their stated prior.
"""

import jax
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sivi_numpyro.terms.areal.area_graph import Autoregression

# Of a cluster. More would link more areas with each other, and fewer would add more latents.
_MEMBERS = 5


class PartialSums:
    """The prior of `size` latents: the areas of `graph`, and then the sums."""

    def __init__(self, graph: Autoregression) -> None:
        self._areas, (differences, _, _) = len(graph), graph.matrices
        parent = _cluster_tree(sparse.csr_array(abs(differences).T @ abs(differences)))
        self.size, component = len(parent), np.resize(graph.component, len(parent))
        children = np.flatnonzero(parent >= 0)
        for child in children:
            component[parent[child]] = component[child]
        # The noises of a component's sums, and of the last one's pull to zero, share its variance equally.
        shares = 1 + np.bincount(component[len(graph) :], minlength=len(graph.scales))
        weights = sparse.diags_array((graph.sum_weights * np.sqrt(shares))[component])
        members = sparse.csr_array((np.ones(len(children)), (parent[children], children)), (self.size,) * 2)
        residuals = sparse.csr_array(weights @ (sparse.eye_array(self.size) - members))[len(graph) :]
        differences.resize(len(graph.edges), self.size)
        self._root = sparse.vstack([differences, residuals, sparse.csr_array(weights)[parent < 0]], "coo")

    def whiten(self, x: Array) -> tuple[Array, float]:
        """For x of shape (times, size). The determinant is left out, since it is constant."""
        rows, columns = self._root.coords
        products = x.T[columns] * self._root.data[:, None]
        return jax.ops.segment_sum(products, rows, self._root.shape[0], indices_are_sorted=True).T, 0.0

    def precision(self) -> sparse.sparray:
        return self._root.T @ self._root

    def identity(self) -> sparse.sparray:
        """The precision of independent areas."""
        return sparse.eye_array(self._areas)


def _cluster_tree(links: sparse.csr_array) -> np.ndarray:
    """The cluster of each area and then of each cluster, or -1. Clusters are numbered after the areas."""
    parent, nodes = [-1] * links.shape[0], np.arange(links.shape[0])
    while True:
        cluster, count = np.full(len(nodes), -1), 0
        for node in reverse_cuthill_mckee(links, symmetric_mode=True):
            near = links.indices[links.indptr[node] : links.indptr[node + 1]]
            if cluster[node] >= 0 or not len(near := near[near != node]):
                continue
            if len(free := near[cluster[near] < 0][: _MEMBERS - 1]):
                cluster[[node, *free]], count = count, count + 1
            else:
                cluster[node] = cluster[near[0]]
        if not count:
            return np.array(parent)
        joined = np.flatnonzero(cluster >= 0)
        for node in joined:
            parent[nodes[node]] = len(parent) + cluster[node]
        members = sparse.csr_array((np.ones(len(joined)), (joined, cluster[joined])), (len(nodes), count))
        links, nodes = sparse.csr_array(members.T @ links @ members), len(parent) + np.arange(count)
        parent += [-1] * count
