"""A Matérn field with a sparse precision, on a `Lattice`.

With L the lattice's Laplacian, a precision that is a multiple of (a + L)² gives the Matérn field of
smoothness 1 (Lindgren, Rue and Lindström, 2011). One of a + L gives a rough field, the first-order
autoregression, whose factor is less than half as large.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.polynomial.chebyshev import chebfit, chebpts1, chebval
from scipy import sparse
from scipy.sparse.linalg import splu

from sivi_numpyro.spatial.bases.base import as_coords
from sivi_numpyro.spatial.chebyshev import chebyshev
from sivi_numpyro.spatial.correlated import Correlated
from sivi_numpyro.spatial.lattice import Interpolation, Lattice
from sivi_numpyro.validation import require_positive

MAX_NODES = 250_000

_LOG_RATE_BOUNDS = (-10.0, 4.0)
_FACTORISATIONS, _DEGREE = 14, 31


class Spectrum(NamedTuple):
    """The precision (rate + L)^order: a node's variance far from any edge, and the log-determinant."""

    order: int
    rate: Any
    variance: Any
    log_det: Any

    @property
    def area(self) -> Any:
        """The sum of a node's correlations with all nodes."""
        return 1 / (self.rate**self.order * self.variance)


class LatticeField:
    """The field on `lattice`. It keeps its variance up to the edge best at a range near `typical_range`."""

    def __init__(self, lattice: Lattice, typical_range: float) -> None:
        self.lattice, size = lattice, len(lattice)
        around = np.array([lattice.neighbours(*step) for step in ((1, 0), (-1, 0), (0, 1), (0, -1))])
        # A missing neighbour is taken to have decayed a little, so that an edge is neither held nor free.
        self._edge = (around < 0).sum(axis=0) * -math.expm1(-2 * lattice.spacing / typical_range)
        self._linked_across = (around[0, :-1] >= 0) * 1.0
        self._above, self._below = np.where(around[2:] < 0, np.arange(size), around[2:]).astype(np.int32)
        rows = np.broadcast_to(np.arange(size), around.shape)[around >= 0]
        links = sparse.csc_array((np.ones(len(rows)), (rows, around[around >= 0])), (size, size))
        self._series = _series(sparse.diags_array(links.sum(axis=0) + self._edge) - links)

    def spectrum(self, range_: Any, rough: bool) -> Spectrum:
        """At a scalar in JAX, or at an array in NumPy."""
        xp: Any = jnp if isinstance(range_, jax.Array) else np
        (low, high), order = _LOG_RATE_BOUNDS, 1 if rough else 2
        # With these numerators the correlation at the range is 0.13; for a rough field, at ten spacings.
        rate = (0.6 if rough else 8) * (self.lattice.spacing / range_) ** 2
        log_rate = xp.clip(xp.log(rate), low + 0.01, high - 0.01)
        values = chebyshev(self._series, log_rate, _LOG_RATE_BOUNDS)
        return Spectrum(order, xp.exp(log_rate), xp.exp(values[..., order]), order * values[..., 0])

    def normal(self, mean: Any, sd: Any, spectrum: Spectrum) -> dist.Distribution:
        (order, rate, variance, log_det), size = spectrum, len(self.lattice)

        def whiten(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            across, up = jnp.diff(x) * self._linked_across, x[self._above] - x
            if order == 1:
                white = jnp.concatenate([jnp.sqrt(rate + self._edge) * x, across, up])
            else:
                white = (rate + self._edge) * x - jnp.diff(jnp.pad(across, 1)) - up + (x - x[self._below])
            return jnp.sqrt(variance) * white, (log_det + size * jnp.log(variance)) / 2

        return Correlated(mean, jnp.full(size, sd), whiten)


class MaternLattice:
    """A field for a NumPyro model, with one latent for each node. Made by `matern_lattice`."""

    def __init__(self, field: LatticeField) -> None:
        self._field = field

    @property
    def nodes(self) -> np.ndarray:
        """The coordinates of the nodes, shape (nodes, 2)."""
        return self._field.lattice.points

    def __call__(self, coords: Any) -> Interpolation:
        """The map from the nodes to the sites `coords` (n, 2), to be used as `lattice(coords) @ values`."""
        weights, beyond = self._field.lattice.interpolation(_planar(coords))
        if beyond.any():
            raise ValueError(
                f"coords: row {np.flatnonzero(beyond)[0]} lies outside the lattice. Give `matern_lattice` "
                "the sites to predict as well."
            )
        return weights

    def prior(self, sd: Any, range: Any, *, rough: bool = False, mean: Any = 0.0) -> dist.Distribution:
        """The distribution of the values at the nodes, with event shape (nodes,).

        Args:
            sd: The field's standard deviation.
            range: The distance at which its correlation falls to about 0.13.
            rough: Whether to take the first-order autoregression in place of a smoothness of 1. It is
                quicker, and its sd grows slowly as the spacing shrinks.
            mean: A number, or one for each node, such as a basis expansion at `nodes`.
        """
        return self._field.normal(mean, sd, self._field.spectrum(jnp.asarray(range), rough))

    def __repr__(self) -> str:
        return f"MaternLattice({len(self._field.lattice)} nodes, spacing {self._field.lattice.spacing:.4g})"


def matern_lattice(coords: Any, spacing: float, *, reach: float | None = None) -> MaternLattice:
    """Lay a lattice over the sites, for a field with detail that no basis of modest rank can draw.

    Args:
        coords: (n, 2) projected sites, those to be predicted included.
        spacing: The distance between nodes, in the units of `coords`. A fifth of the range is fine enough.
        reach: How far from a site there are still nodes; by default 8 spacings.
    """
    points, spacing = _planar(coords), require_positive("spacing", spacing)
    reach = 8 * spacing if reach is None else require_positive("reach", reach)
    if (lattice := Lattice.around(points, spacing, reach, MAX_NODES)) is None:
        raise ValueError(f"spacing is {spacing:g}, which would take over the limit of {MAX_NODES:,} nodes")
    return MaternLattice(LatticeField(lattice, 10 * spacing))


def _series(laplacian: sparse.csc_array) -> np.ndarray:
    """Chebyshev series (degree, 3) in the log rate, for three functions of rate + L.

    They are its log-determinant, and on an endless lattice the log variances that it and its square give.
    """
    size = laplacian.shape[0]

    def rates(nodes: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(nodes, (-1, 1), _LOG_RATE_BOUNDS))

    def endless(rates: np.ndarray) -> np.ndarray:
        # One axis of frequencies is integrated in closed form, and the other by the midpoint rule.
        halves = 2 + rates[:, None] / 2 - np.cos(np.pi * (np.arange(4096) + 0.5) / 4096)
        roots = np.sqrt(halves**2 - 1)
        log_det, *variances = np.mean([np.arccosh(halves), 1 / (2 * roots), halves / (4 * roots**3)], axis=2)
        return np.column_stack([size * log_det, *np.log(variances)])

    def log_det(rate: float) -> float:
        matrix = (laplacian + rate * sparse.eye_array(size)).tocsc()
        factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return np.log(factor.U.diagonal()).sum()

    # What the edge adds to an endless lattice's share is small, so a few factorisations give it closely.
    few, many = chebpts1(_FACTORISATIONS), chebpts1(_DEGREE + 1)
    edge = chebfit(few, list(map(log_det, rates(few))) - endless(rates(few))[:, 0], _FACTORISATIONS - 1)
    return chebfit(many, endless(rates(many)) + np.outer(chebval(many, edge), [1, 0, 0]), _DEGREE)


def _planar(coords: Any) -> np.ndarray:
    points = as_coords(coords)
    if points.shape[1] != 2:
        raise ValueError(f"coords must have two columns for a lattice, not {points.shape[1]}")
    return points
