"""A Matérn field with a sparse precision, on a `Lattice`.

With L the lattice's Laplacian, the precision is a multiple of (a + L)(b + L). For a = b that is the Matérn
field of smoothness 1 (Lindgren, Rue and Lindström, 2011). A larger b leaves more variance at short distances,
as a lower smoothness would, and costs no sparsity. The roughness is log(b / a) / 2.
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
from scipy.special import ellipkm1

from sivi_numpyro.spatial.bases.base import as_coords
from sivi_numpyro.spatial.chebyshev import chebyshev
from sivi_numpyro.spatial.correlated import Correlated
from sivi_numpyro.spatial.lattice import Interpolation, Lattice
from sivi_numpyro.validation import require_positive

MAX_NODES = 250_000

_LOG_RATE_BOUNDS = (-10.0, 4.0)
_FACTORISATIONS, _DEGREE = 14, 31
# Rounding would swamp the variance of a field with rates that are nearer to each other.
_LEAST_LOG_RATIO = 0.04


class Spectrum(NamedTuple):
    """The rates, a node's variance far from any edge, and the log-determinant of (a + L)(b + L)."""

    a: Any
    b: Any
    variance: Any
    log_det: Any

    @property
    def area(self) -> Any:
        """The sum of a node's correlations with all nodes."""
        return 1 / (self.a * self.b * self.variance)

    @property
    def within_cells(self) -> np.ndarray:
        """The variance that the field would have at scales below the spacing, over that of a node."""
        # The lattice holds frequencies up to a square of about 4 pi.
        a, b, highest = self.a, self.b, 4 * np.pi
        return np.log((b + highest) / (a + highest)) / (highest * (b - a) * self.variance)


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

    def spectrum(self, range_: Any, roughness: Any) -> Spectrum:
        """At scalars in JAX, or at arrays of one shape in NumPy."""
        xp: Any = jnp if isinstance(range_, jax.Array) else np
        low, high = _LOG_RATE_BOUNDS
        # With this divisor the correlation at the range stays near 0.13 at any roughness.
        cells = range_ / self.lattice.spacing * (1 + 0.6 * roughness)
        log_a = xp.clip(xp.log(8 / cells**2), low + 0.01, high - 1)
        log_rates = xp.stack([log_a, xp.minimum(log_a + 2 * roughness + _LEAST_LOG_RATIO, high - 0.01)])
        (a, b), values = xp.exp(log_rates), chebyshev(self._series, log_rates, _LOG_RATE_BOUNDS)
        return Spectrum(a, b, (values[0, ..., 0] - values[1, ..., 0]) / (b - a), values[..., 1].sum(axis=0))

    def normal(self, mean: Any, sd: Any, spectrum: Spectrum) -> dist.Distribution:
        (a, b, variance, log_det), size = spectrum, len(self.lattice)

        def whiten(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            across, up = jnp.diff(x) * self._linked_across, x[self._above] - x
            operated = (a + self._edge) * x - jnp.diff(jnp.pad(across, 1)) - up + (x - x[self._below])
            first_order = [jnp.sqrt(b - a) * part for part in (jnp.sqrt(a + self._edge) * x, across, up)]
            white = jnp.sqrt(variance) * jnp.concatenate([operated, *first_order])
            return white, (log_det + size * jnp.log(variance)) / 2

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

    def prior(self, sd: Any, range: Any, *, roughness: Any = 0.0, mean: Any = 0.0) -> dist.Distribution:
        """The distribution of the values at the nodes, with event shape (nodes,).

        Args:
            sd: The field's standard deviation.
            range: The distance at which its correlation falls to about 0.13.
            roughness: 0 gives a smoothness of 1, and about 1.5 comes close to the exponential correlation.
            mean: A number, or one for each node, such as a basis expansion at `nodes`.
        """
        return self._field.normal(mean, sd, self._field.spectrum(jnp.asarray(range), roughness))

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
    """Chebyshev series (degree, 2) in the log rate, for two functions of rate + L.

    They are a diagonal entry of its inverse on an endless lattice, and its log-determinant on this one.
    """
    size = laplacian.shape[0]

    def rates(nodes: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(nodes, (-1, 1), _LOG_RATE_BOUNDS))

    def endless(rates: np.ndarray) -> np.ndarray:
        halves = 2 + rates[:, None] / 2 - np.cos(np.pi * (np.arange(512) + 0.5) / 512)
        return size * np.arccosh(halves).mean(axis=1)

    def log_det(rate: float) -> float:
        matrix = (laplacian + rate * sparse.eye_array(size)).tocsc()
        factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return np.log(factor.U.diagonal()).sum()

    # What the edge adds to an endless lattice's share is small, so a few factorisations give it closely.
    few, many = chebpts1(_FACTORISATIONS), chebpts1(_DEGREE + 1)
    edge = chebfit(few, list(map(log_det, rates(few))) - endless(rates(few)), _FACTORISATIONS - 1)
    inverse = 2 / np.pi * ellipkm1(1 - (4 / (4 + rates(many))) ** 2) / (4 + rates(many))
    return chebfit(many, np.column_stack([inverse, endless(rates(many)) + chebval(many, edge)]), _DEGREE)


def _planar(coords: Any) -> np.ndarray:
    points = as_coords(coords)
    if points.shape[1] != 2:
        raise ValueError(f"coords must have two columns for a lattice, not {points.shape[1]}")
    return points
