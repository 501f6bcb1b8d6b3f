"""An affine coupling layer, by which the other latents of a dense guide follow its whitened globals t.

    (m, a, b, C) = MLP(t)
    v <- m + exp(a) v                                  in the start's coordinates
    x <- (I + C) exp(b) (x - (b + C) loc)              in the model's own

The first line opens a centred hierarchy's funnel. The second is for one that is not centred: where the data
fix the effects L z, z must follow the inverse of L, which scales each latent about zero and shears a group's
coefficients into each other. The start has the linear part of that already, and `(b + C) loc` takes it off.
Mixing alone cannot follow such curves: they are thin, and each global adds a dimension.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from sivi_numpyro.gaussian.factors import Dense, matmul
from sivi_numpyro.gaussian.whitening import MAX_ROTATED, Whitening
from sivi_numpyro.guide.network import LOG_SD_LIMIT, MixingNetwork
from sivi_numpyro.target.sites import Outline
from sivi_numpyro.target.sparsity import global_latents
from sivi_numpyro.target.tracing import array_module
from sivi_numpyro.validation import float_dtype

# The most coefficients of one group that are sheared into each other.
_MOST_COLUMNS = 6
# A model with no site of this many latents is no hierarchy, and mixing alone bends it better.
_FEWEST_GROUPS = 5
# In a hierarchy a latent lies within this many sds of zero, and its sd is at most this many times its sd
# given all others. Beyond that the optimiser's jitter in b and C would swamp it, so they count for less.
_REACH = 10.0


class Coupling(NamedTuple):
    """Positions are floats, since they are kept among `params`.

    Attributes:
        order: Shape (D,), the positions of the G globals and then of the N others.
        partners: Shape (columns, N). For each of the others, where among them its group's coefficients lie.
        inverse: Shape (N, N), that of the start's factor among the others.
    """

    order: Any
    partners: Any
    inverse: Any


def coupled_globals(outline: Outline) -> np.ndarray:
    """The positions of the latents that the others are to follow, scales first. Empty if none are."""
    positions, size = global_latents(outline)[0], outline.layout.size
    if len(positions) == size:  # A hierarchy of rates or proportions has bounds throughout.
        largest = max(outline.layout.split(np.arange(size)).values(), key=np.size)
        positions = positions[~np.isin(positions, largest) & (largest.size >= _FEWEST_GROUPS)]
    return positions if size <= MAX_ROTATED else positions[:0]


def with_coupling(whitening: Whitening, outline: Outline, globals_: np.ndarray) -> Whitening:
    """The same start, ready for this layer if its factor is triangular with some `globals_` first."""
    scale = getattr(whitening.gaussian, "scale", None)
    if not isinstance(scale, Dense) or not len(globals_):
        return whitening
    others, xp = np.setdiff1d(np.arange(outline.layout.size), globals_), array_module(scale)
    root = scale.array[others]
    inverse = xp.linalg.inv(root[:, others] / xp.linalg.norm(root, axis=1, keepdims=True))
    order, partners = (
        x.astype(float_dtype()) for x in (np.append(globals_, others), _partners(outline, others))
    )
    return whitening._replace(coupling=Coupling(order, partners, inverse))


def _partners(outline: Outline, others: np.ndarray) -> np.ndarray:
    """A group's coefficients lie along the short axis of a matrix, or in vectors of the same length."""
    by_length: dict[int, list[np.ndarray]] = {}
    for positions in map(np.squeeze, outline.layout.split(np.arange(outline.layout.size)).values()):
        if positions.ndim and np.isin(positions, others).all():
            short = min(positions.shape) if positions.ndim > 1 else 1
            rows = np.moveaxis(positions, -1 - np.argmin(positions.shape[::-1]), -1).reshape(-1, short)
            by_length.setdefault(len(rows), []).append(np.searchsorted(others, rows))
    tables = [table for table in map(np.hstack, by_length.values()) if 1 < table.shape[1] <= _MOST_COLUMNS]
    partners = np.tile(np.arange(len(others)), (max((table.shape[1] for table in tables), default=0), 1))
    for table in tables:
        partners[: table.shape[1], table] = table.T[:, :, None]
    return partners


def _network(coupling: Coupling) -> MixingNetwork:
    columns, size = coupling.partners.shape
    return MixingNetwork((32,), (3 + columns) * size, jax.nn.silu, skip=True, gain=0.3)


def initial_weights(rng: np.random.Generator, coupling: Coupling) -> dict[str, Any]:
    """Weights that leave the start as it is."""
    weights = _network(coupling).initial_weights(rng, len(coupling.order) - len(coupling.inverse))
    weights["output"]["kernel"] *= 0
    return weights


class Layer:
    """The layer at some `weights`, for the globals of whitened points `u` (J, D)."""

    def __init__(self, weights: dict[str, Any], whitening: Whitening, u: jax.Array):
        (order, partners, self._inverse), start = whitening.coupling, whitening.gaussian
        self._partners, size = jnp.round(partners).astype(int), len(self._inverse)
        globals_, self._others = jnp.split(jnp.round(order).astype(int), [len(order) - size])
        # The model's coordinates are taken in units of their sds.
        root = jnp.asarray(start.scale.array)[self._others]  # type: ignore[union-attr]
        sds = jnp.linalg.norm(root, axis=1)
        self._root, self._loc = (
            root / sds[:, None],
            jnp.clip(jnp.asarray(start.loc)[self._others] / sds, -_REACH, _REACH),
        )
        gains = jnp.minimum(1, _REACH / jnp.linalg.norm(self._inverse, axis=0))

        outputs = jnp.asarray(_network(whitening.coupling).apply({"params": weights}, u[:, globals_] / 2))
        self._mean, *rest = jnp.split(outputs, outputs.shape[1] // size, axis=1)
        self._inner, self._outer = (
            LOG_SD_LIMIT * jnp.tanh(x / (2 * LOG_SD_LIMIT)) for x in (rest[0], gains * rest[1])
        )
        # Each shear leaves its own column alone, so its determinant is one and subtraction undoes it.
        self._shears = [
            (own != jnp.arange(size)) * gains * x / 2 for own, x in zip(self._partners, rest[2:], strict=True)
        ]
        self._linear = self._outer * self._loc + sum(
            shear * self._loc[own] for own, shear in zip(self._partners, self._shears, strict=True)
        )

    @property
    def log_det(self) -> jax.Array:
        """Shape (J,)."""
        return jnp.sum(self._inner + self._outer, axis=1)

    def __call__(self, u: jax.Array) -> jax.Array:
        u = u.at[:, self._others].set(self._mean + jnp.exp(self._inner) * u[:, self._others])
        before = self._loc + matmul(u, self._root.T)
        x = jnp.exp(self._outer) * (before - self._linear)
        for own, shear in zip(self._partners, self._shears, strict=True):
            x += shear * x[:, own]
        return u.at[:, self._others].add(matmul(x - before, self._inverse.T))

    def pull(self, change: jax.Array) -> jax.Array:
        """The change (J, D) in the layer's input that makes this `change` in its output, at fixed globals."""
        x = matmul(change, self._root.T)
        for own, shear in reversed(list(zip(self._partners, self._shears, strict=True))):
            x -= shear * x[:, own]
        v = jnp.exp(-self._inner) * matmul(jnp.exp(-self._outer) * x, self._inverse.T)
        return jnp.zeros_like(change).at[:, self._others].set(v)


def as_move_of_input(weights: dict[str, Any], whitening: Whitening, u: jax.Array) -> jax.Array:
    """`u` (J, D), with the gradient in `weights` that a layer at fixed weights turns into the layer's own.

    Gradients then reach the weights only through the draws, as in `algorithm`.
    """
    fixed = stop_gradient(u)
    moved = Layer(weights, whitening, fixed)(fixed)
    move = Layer(stop_gradient(weights), whitening, fixed).pull(moved)
    return u + (move - stop_gradient(move))
