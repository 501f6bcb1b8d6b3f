"""Coordinates for the nodes of a cut lattice in which straight lines are as long as routes by water.

A Matérn function of the distance by water is not a valid covariance, but one of the distance in these
coordinates is. A bent channel is straightened, and arms that lie side by side point away from each other.

Routes are measured from a few hundred pivot nodes. Classical scaling of them gives a start. Majorising the
stress then restores the short distances, which matter most to a field and which scaling distorts.

Less passes through a strait or round a headland than the shortest route suggests. So steps there count for
more, by as much as a diffusion's gradient steepens. Barrier models and soap films have the same property.
"""

from functools import cache

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sivi_numpyro.spatial.lattice import Lattice
from sivi_numpyro.spatial.spreading import farthest_first

# Separate waters lie this many extents apart, which is beyond any range.
APART = 300.0

# More dimensions or pivots hardly lower the error of kriging, even in a comb of twelve arms.
_DIMENSIONS, _PIVOTS, _LEAST_PIVOTS, _STEPS = 12, 250, 16, 40
# The weight of the links between neighbouring nodes, against that of the routes to pivots.
_STIFFNESS = 0.3
# Pivots are half as dense along a line at this many extents from the sites.
_NEAR = 0.15
# How far, in extents, a headland or a strait is felt.
_FELT = 0.1


def unfolded(lattice: Lattice, sites: np.ndarray) -> np.ndarray:
    """Shape (nodes, d), for a lattice and `sites` (n, 2) in units of the survey's extent.

    The first two coordinates are as near to the map's as can be. The last two tell separate waters apart.
    """
    assert lattice.cut is not None
    cells, size, pairs = lattice.cells.astype(float), len(lattice), lattice.cut.links(diagonals=True)
    links = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (size, size))
    links += links.T
    count, water = connected_components(links)
    interest = 1 / (1 + KDTree(sites).query(lattice.points)[0] / _NEAR)
    surveyed = np.unique(water[lattice.interpolation(sites)[0].indices])
    shares = np.bincount(water, interest**2)
    places = np.pad(cells, ((0, 0), (0, _DIMENSIONS - 2)))
    for one in surveyed:
        if len(nodes := np.flatnonzero(water == one)) > _LEAST_PIVOTS:
            pivots = np.clip(_PIVOTS * shares[one] / shares[surveyed].sum(), _LEAST_PIVOTS, len(nodes) - 1)
            places[nodes] = _unfold(
                cells[nodes], links[nodes][:, nodes], interest[nodes], round(pivots), _FELT / lattice.spacing
            )
    places *= lattice.spacing
    places[:, :2] += lattice.origin
    return np.column_stack([places, APART * np.column_stack(np.divmod(water, int(count**0.5)))])


def _diffused(places: np.ndarray, links: sparse.csr_array, reach: float) -> np.ndarray:
    """The mean of `places` (n, d) over a random walk from each node, of about `reach` cells."""
    # With its diagonals, a lattice conducts three times as well.
    laplacian = reach**2 / 3 * (sparse.diags_array(links.sum(axis=0)) - links)
    return splu((sparse.eye_array(len(places)) + laplacian).tocsc(), "MMD_AT_PLUS_A").solve(places)


def _lengths(cells: np.ndarray, diffused: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of steps between nearby nodes. They are longer than on the map where diffusion is squeezed."""
    return np.maximum(*(np.linalg.norm(one[first] - one[second], axis=1) for one in (cells, diffused)))


def _unfold(
    cells: np.ndarray, links: sparse.csr_array, interest: np.ndarray, count: int, reach: float
) -> np.ndarray:
    """The same, in cells, for one connected water with nodes at `cells` (n, 2) and `count` pivots.

    `reach` is that of the diffusion.
    """
    pivots, detours = _detours(cells, cells, links, interest, min(count, 40))
    flat = np.pad(cells, ((0, 0), (0, _DIMENSIONS - 2)))
    if detours.max() < 1:
        return flat
    diffused = _diffused(_scaled(cdist(cells, cells[pivots]) + detours, pivots), links, reach)
    pivots, detours = _detours(cells, diffused, links, interest, count)
    routes = cdist(cells, cells[pivots]) + detours
    places = _majorised(_scaled(routes, pivots), cells, diffused, links, routes, pivots)
    middle = np.average(places, 0, interest**2)
    centre = np.average(flat, 0, interest**2)
    left, _, right = linalg.svd((places - middle).T * interest**2 @ (flat - centre))
    return (places - middle) @ left @ right + centre


def _detours(
    cells: np.ndarray, diffused: np.ndarray, links: sparse.csr_array, interest: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pivots (count,) spread through the water, and how much land lengthens the routes (n, count) to them."""
    first, second = (links @ links).nonzero()
    lengths = _lengths(cells, diffused, first, second) + 1e-9
    graph = sparse.csr_array((lengths, (first, second)), links.shape)
    routes_from = cache(lambda node: dijkstra(graph, indices=node))
    # Rounding keeps ties the same in any units.
    rounded = interest.round(4)
    pivots, _ = farthest_first(routes_from, count, lambda gaps: np.round(gaps * rounded, 4).argmax())
    # Steps go in 16 directions, so even a route in open water is a little longer than a straight line.
    across, up = (np.abs(axis[:, None] - axis[pivots]) for axis in cells.T)
    long, short = np.maximum(across, up), np.minimum(across, up)
    knights = np.minimum(short, long - short)
    in_open = 5**0.5 * knights + 2**0.5 * (short - knights) + (long - short - knights)
    return np.array(pivots), np.maximum(np.column_stack([routes_from(one) for one in pivots]) - in_open, 0)


def _scaled(routes: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """Classical scaling of the pivots, extended to all nodes by their `routes` (n, pivots) to those."""
    products = (np.mean(routes[pivots] ** 2, axis=0) - routes**2) / 2
    products -= products.mean(axis=1, keepdims=True)
    values, vectors = linalg.eigh((products[pivots] + products[pivots].T) / 2)
    values, vectors = values[::-1][:_DIMENSIONS], vectors[:, ::-1][:, :_DIMENSIONS]
    return products @ vectors / np.sqrt(np.maximum(values, 1e-3 * values[0]))


def _majorised(
    places: np.ndarray,
    cells: np.ndarray,
    diffused: np.ndarray,
    links: sparse.csr_array,
    routes: np.ndarray,
    pivots: np.ndarray,
) -> np.ndarray:
    """Move `places` (n, d) so that links keep their lengths, and distances to pivots near their routes."""
    first, second = sparse.triu(links).nonzero()
    lengths, identity = _lengths(cells, diffused, first, second), sparse.eye_array(len(cells))
    differences = identity.tocsr()[first] - identity.tocsr()[second]
    # A pivot stands for the nodes nearest to it, and counts for less with distance.
    areas = np.bincount(routes.argmin(axis=1), minlength=len(pivots))
    weights = areas / (routes**2 + areas + 1) ** 1.5
    pull, stiffness = weights.sum(axis=1), _STIFFNESS * np.mean((weights * routes**2).sum(axis=1))
    system = splu(
        (stiffness * differences.T @ differences + sparse.diags_array(pull)).tocsc(), "MMD_AT_PLUS_A"
    )
    weighted = weights * routes
    for _ in range(_STEPS):
        along, ends = differences @ places, places[pivots]
        along *= (lengths / (np.linalg.norm(along, axis=1) + 1e-9))[:, None]
        # One product gives the squared distances to the pivots three times as quickly as `cdist`.
        left = np.column_stack([-2 * places, np.vecdot(places, places), np.ones(len(places))])
        push = left @ np.vstack([ends.T, np.ones(len(ends)), np.vecdot(ends, ends) + 1e-4])
        np.divide(weighted, np.sqrt(push, out=push), out=push)
        wanted = weights @ ends - push @ ends + push.sum(axis=1)[:, None] * places
        places = system.solve(stiffness * (differences.T @ along) + wanted)
    return places
