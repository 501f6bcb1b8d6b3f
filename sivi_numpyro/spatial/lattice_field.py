"""A Matérn field with a sparse precision, on a `Lattice`.

With L the lattice's Laplacian, a precision that is a multiple of (a + L)² gives the Matérn field of
smoothness 1 (Lindgren, Rue and Lindström, 2011). One of a + L gives a rough field, the first-order
autoregression, whose factor is less than half as large.

A neighbour beyond the edge is taken to be a node's own value, decayed a little (a Robin condition). Held at
zero it would shrink the variance near the edge, and left free it would double it.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.tree_util import Partial
from numpy.polynomial.chebyshev import chebfit, chebpts1, chebval
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from sivi_numpyro.spatial.bases.base import as_coords
from sivi_numpyro.spatial.chebyshev import chebyshev
from sivi_numpyro.spatial.correlated import Correlated
from sivi_numpyro.spatial.lattice import Interpolation, Lattice
from sivi_numpyro.validation import require_positive

# The Cholesky factor of a larger lattice, and its draws, would take several gigabytes each.
MAX_NODES = 250_000

# rate = numerator * (spacing / range)², by order. The correlation at the range is then 0.13; for a rough
# field, where the range is ten spacings.
_RATE_NUMERATORS = {1: 0.6, 2: 8.0}
# Ranges are tabulated between these numbers of spacings. Below, the nodes are independent; above, float32
# cannot tell the field from a constant.
_SHORTEST, _LONGEST = 0.01, 1e6
# Exact log-determinants, which are costly, and the degree of the series, whose other nodes are cheap.
_FACTORISATIONS, _DEGREE = 14, 47


class Spectrum(NamedTuple):
    """The precision (rate + L)^order: a node's variance far from any edge, and the log-determinant.

    `decay` is the share of a node's value that is lost on a step beyond the edge.
    """

    order: int
    rate: Any
    variance: Any
    log_det: Any
    decay: Any

    @property
    def area(self) -> Any:
        """The sum of a node's correlations with all nodes."""
        return 1 / (self.rate**self.order * self.variance)


class LatticeField:
    """The field on `lattice`. Its edge follows the range, or is tuned once to a given `typical_range`."""

    def __init__(self, lattice: Lattice, typical_range: float | None = None) -> None:
        self.lattice, self._typical_range, size = lattice, typical_range, len(lattice)
        first, second = lattice.links().T
        links = sparse.csc_array((np.ones(len(first)), (first, second)), (size, size))
        links += links.T
        self._missing = np.maximum(4 - links.sum(axis=0), 0)
        # Links to the next node are a plain difference, and those to one node above are one look-up.
        # Only a cut lattice has any others, at the tip of a spit for example.
        self._linked_across = links.diagonal(1)
        first, second = first[second != first + 1], second[second != first + 1]
        upwards = np.intersect1d(np.unique_all(first).indices, np.unique_all(second).indices)
        self._above, self._below = np.tile(np.arange(size, dtype=np.int32), (2, 1))
        self._above[first[upwards]], self._below[second[upwards]] = second[upwards], first[upwards]
        self._others = np.delete([first, second], upwards, axis=1)
        self._laplacian = sparse.diags_array(links.sum(axis=0)) - links
        self._pieces = connected_components(links)[0]
        self._series: dict[int, np.ndarray] = {}

    def spectrum(self, range_: Any, rough: bool) -> Spectrum:
        """At ranges of any shape, in JAX or NumPy."""
        xp: Any = jnp if isinstance(range_, jax.Array) else np
        order, spacings = 1 if rough else 2, xp.clip(range_ / self.lattice.spacing, _SHORTEST, _LONGEST)
        if order not in self._series:
            self._series[order] = self._tabulate(order)
        log_det, log_variance, log_decay = xp.moveaxis(
            chebyshev(self._series[order], _abscissa(xp, spacings), _BOUNDS), -1, 0
        )
        rate = _RATE_NUMERATORS[order] / spacings**2
        log_det = order * (log_det + len(self.lattice) * xp.log(_MEAN_EIGENVALUE + rate))
        return Spectrum(order, rate, xp.exp(log_variance), log_det, xp.exp(log_decay))

    def normal(self, mean: Any, sd: Any, spectrum: Spectrum) -> dist.Distribution:
        """With event shape (nodes,). Axes of `sd` and `spectrum`, and leading ones of `mean`, batch it."""
        scale = jnp.asarray(sd)[..., None] * jnp.ones(len(self.lattice))
        whiten = partial(self._whiten, spectrum.order)
        return Correlated(mean, scale, whiten, spectrum[1:], event_dim=1, symmetric=spectrum.order == 2)

    def operator(self, spectrum: Spectrum) -> tuple[Callable[[jax.Array], tuple[jax.Array, Any]], Partial]:
        """A root of the precision (rate + L)^order for x (..., nodes), and that precision in SciPy."""

        def one(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            return self._whiten(spectrum.order, x, spectrum.rate, 1.0, spectrum.log_det, spectrum.decay)

        def whiten(x: jax.Array) -> tuple[jax.Array, Any]:
            white, log_determinants = one(x) if x.ndim == 1 else jax.vmap(one)(x)
            return white, log_determinants.sum()

        def precision(rate: float, decay: float) -> sparse.sparray:
            matrix = self._laplacian + sparse.diags_array(rate + decay * self._missing)
            return matrix @ matrix if spectrum.order == 2 else matrix

        return whiten, Partial(precision, spectrum.rate, spectrum.decay)

    def _whiten(
        self, order: int, x: jax.Array, rate: Any, variance: Any, log_det: Any, decay: Any
    ) -> tuple[jax.Array, jax.Array]:
        across, up = jnp.diff(x) * self._linked_across, x[self._above] - x
        diagonal = rate + decay * self._missing
        first, second = self._others
        others = [x[second] - x[first]] if len(first) else []
        if order == 1:
            white = jnp.concatenate([jnp.sqrt(diagonal) * x, across, up, *others])
        else:
            white = diagonal * x - jnp.diff(jnp.pad(across, 1)) - up + (x - x[self._below])
            white = white.at[first].add(-others[0]).at[second].add(others[0]) if others else white
        return jnp.sqrt(variance) * white, (log_det + len(x) * jnp.log(variance)) / 2

    def _decay(self, order: int, rates: np.ndarray) -> np.ndarray:
        """The decay beyond the edge that keeps the variance nearest to an endless lattice's."""
        if self._typical_range is not None:
            return np.full(len(rates), -np.expm1(-2 * self.lattice.spacing / self._typical_range))
        kappa = np.sqrt(rates)
        area, perimeter = len(self.lattice) / self._pieces, self._missing.sum() / self._pieces
        radius = np.sqrt(area / np.pi)
        # A range far beyond the lattice leaves one level for each piece, whose variance `long` sets.
        if order == 1:
            short, long = 0.8 * np.sqrt(kappa), 2 * np.pi / (special.k0e(kappa * radius) * perimeter)
        else:
            short, long = kappa / np.sqrt(2), kappa * np.sqrt(4 * np.pi * area) / perimeter
        return -np.expm1(-short - (long - short) / (1 + kappa * radius))

    def _tabulate(self, order: int) -> np.ndarray:
        """Chebyshev series (degree, 3) for the logs of det(rate + L), the variance and the decay."""
        size = len(self.lattice)

        def rates(nodes: np.ndarray) -> np.ndarray:
            return _RATE_NUMERATORS[order] / _spacings(np.interp(nodes, (-1, 1), _BOUNDS)) ** 2

        def log_det(rate: float, decay: float) -> float:
            matrix = (self._laplacian + sparse.diags_array(rate + decay * self._missing)).tocsc()
            factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            return np.log(factor.U.diagonal()).sum()

        def with_straight_edge(rates: np.ndarray) -> np.ndarray:
            # A wave along the edge falls off inwards by these factors. Means are by the midpoint rule.
            waves = np.cos(np.pi * (np.arange(4096) + 0.5) / 4096)
            falls, kept = np.exp(-np.arccosh(2 + rates[:, None] / 2 - waves)), 1 - self._decay(order, rates)
            for_each_link = np.log1p(-kept[:, None] * falls) - np.log1p(-(falls**2)) / 2
            return self._missing.sum() * for_each_link.mean(axis=1) - size * np.log(falls).mean(axis=1)

        # What the edge's shape adds to that closed form is small, so a few factorisations give it closely.
        nodes = chebpts1(_FACTORISATIONS)
        few = rates(nodes)
        exact = list(map(log_det, few, self._decay(order, few)))
        shape = chebfit(nodes, exact - with_straight_edge(few), _FACTORISATIONS - 1)
        nodes = chebpts1(_DEGREE + 1)
        many = rates(nodes)
        # The bulk of the log-determinant is added in closed form, which keeps the series small for float32.
        rest = with_straight_edge(many) + chebval(nodes, shape) - size * np.log(_MEAN_EIGENVALUE + many)
        columns = rest, np.log(_endless_variance(order, many)), np.log(self._decay(order, many))
        return chebfit(nodes, np.column_stack(columns), _DEGREE)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ToSites:
    """A matrix of sites by nodes: `to_sites @ values` takes values (nodes, ...) to the sites, shape (n, ...).

    `values @ to_sites.T` does so for values (..., nodes), such as draws or a batch of fields.
    """

    indices: Any
    weights: Any
    nodes: int = field(metadata={"static": True})
    transposed: bool = field(default=False, metadata={"static": True})

    # NumPy then leaves `array @ self` to `__rmatmul__`.
    __array_ufunc__ = None

    @property
    def T(self) -> "ToSites":
        return replace(self, transposed=not self.transposed)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.indices, self.weights))

    def __getitem__(self, part: int) -> Any:
        return (self.indices, self.weights)[part]

    def __matmul__(self, values: Any) -> Any:
        if self.transposed:
            return NotImplemented
        if np.shape(values)[:1] != (self.nodes,):
            raise ValueError(
                f"The lattice has {self.nodes} nodes, but the values have shape {np.shape(values)}. Use "
                "`lattice(coords) @ values` if nodes come first, or `values @ lattice(coords).T` if last."
            )
        xp: Any = jnp if isinstance(values, jax.Array) or isinstance(self.indices, jax.Array) else np
        return Interpolation(self.indices, self.weights) @ xp.asarray(values)

    def __rmatmul__(self, values: Any) -> Any:
        if not self.transposed:
            return NotImplemented
        return (self.T @ values.T).T


class MaternLattice:
    """A field for a NumPyro model, with one latent for each node. Made by `matern_lattice`."""

    def __init__(self, field: LatticeField) -> None:
        self._field = field

    @property
    def nodes(self) -> np.ndarray:
        """The coordinates of the nodes, shape (nodes, 2)."""
        return self._field.lattice.points

    def __call__(self, coords: Any) -> ToSites:
        """The map from the nodes to the sites `coords` (n, 2).

        Use `lattice(coords) @ values` for values (nodes, ...), and `values @ lattice(coords).T` for a batch
        (..., nodes).
        """
        weights, beyond = self._field.lattice.interpolation(_planar(coords))
        if beyond.any():
            raise ValueError(
                f"coords: row {np.flatnonzero(beyond)[0]} lies outside the lattice. Give `matern_lattice` "
                "the sites to predict as well."
            )
        return ToSites(*weights, len(self._field.lattice))

    def prior(self, sd: Any, range: Any, *, rough: bool = False, mean: Any = 0.0) -> dist.Distribution:
        """The distribution of the values at the nodes, with event shape (nodes,).

        Axes of `sd` and `range`, and those of `mean` before its last, broadcast to a batch of independent
        fields.

        Args:
            sd: The field's standard deviation.
            range: The distance at which its correlation falls to about 0.13. It may far exceed the lattice,
                up to a million spacings.
            rough: Whether to take the first-order autoregression in place of a smoothness of 1. It is
                quicker, and its sd grows slowly as the spacing shrinks.
            mean: A number, or one for each node, such as a basis expansion at `nodes`.
        """
        size, spacing = len(self._field.lattice), self._field.lattice.spacing
        _check_constants(sd, range, spacing)
        mean, sd, range = (
            jnp.asarray(x if isinstance(x, jax.Array) else np.asarray(x)) * 1.0 for x in (mean, sd, range)
        )
        if mean.shape[-1:] not in ((), (1,), (size,)):
            raise ValueError(f"mean has shape {mean.shape}, but its last axis must run over the {size} nodes")
        for name, value in (("sd", sd), ("range", range)):
            if value.shape[-1:] == (size,):
                raise ValueError(
                    f"{name} has one value for each node, but a field has one {name}. Its axes make a "
                    "batch of fields."
                )
        try:
            np.broadcast_shapes(mean.shape[:-1], sd.shape, range.shape)
        except ValueError:
            raise ValueError(
                f"sd {sd.shape}, range {range.shape} and the leading axes of mean {mean.shape[:-1]} do not "
                "broadcast to one batch of fields"
            ) from None
        return self._field.normal(mean, sd, self._field.spectrum(range, rough))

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
    return MaternLattice(LatticeField(lattice))


def _check_constants(sd: Any, range_: Any, spacing: float) -> None:
    """Check values that the user wrote. JAX arrays may be a sampler's trial values, which can be anything."""
    for name, value in (("sd", sd), ("range", range_)):
        if not isinstance(value, jax.Array) and not np.all(np.isfinite(value) & np.greater(value, 0)):
            raise ValueError(f"{name} must be positive and finite, not {value}")
    if isinstance(range_, jax.Array):
        return
    if np.max(range_) > _LONGEST * spacing:
        raise ValueError(f"range is {np.max(range_):g}, over the limit of a million spacings of {spacing:g}")
    if np.min(range_) < spacing:
        warnings.warn(
            f"range is {np.min(range_):g}, less than the spacing of {spacing:g}, so the lattice cannot draw "
            "this field. Use a spacing of a fifth of the range.",
            stacklevel=3,
        )


def _abscissa(xp: Any, spacings: Any) -> Any:
    """The variable of the tables, which spreads out the ranges of a few spacings, where most changes."""
    return xp.arcsinh(xp.log(spacings) / 2 - 0.75)


def _spacings(abscissa: np.ndarray) -> np.ndarray:
    return np.exp(2 * (np.sinh(abscissa) + 0.75))


_BOUNDS = (_abscissa(np, _SHORTEST) - 0.01, _abscissa(np, _LONGEST) + 0.01)
# The geometric mean of an endless lattice's eigenvalues: exp(4 G / pi), with Catalan's constant G.
_MEAN_EIGENVALUE = 3.20991


def _endless_variance(order: int, rates: np.ndarray) -> np.ndarray:
    """A node's variance on an endless lattice: its Green's function, or minus that one's slope."""
    gap = rates * (8 + rates)
    if order == 1:
        return 2 * special.ellipkm1(gap / (4 + rates) ** 2) / (np.pi * (4 + rates))
    return 2 * special.ellipe(16 / (4 + rates) ** 2) / (np.pi * gap)


def _planar(coords: Any) -> np.ndarray:
    points = as_coords(coords)
    if points.shape[1] != 2:
        raise ValueError(f"coords must have two columns for a lattice, not {points.shape[1]}")
    return points
