"""The forms of a term's design: a dense (n, k) array, `Lookup`, `Blocks` or `Noise`.

Every array's first axis runs over the table's rows, but for the basis in `BySite`.
"""

import math
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csc_array, csr_array


class Lookup(NamedTuple):
    """A sparse design (ELLPACK): a row adds up `weights * coefficients[indices]`, both of shape (n, k)."""

    indices: Any
    weights: Any


class Blocks(NamedTuple):
    """A row is `values @ coefficients[level]`, with shapes (n, k), (levels, k) and (n,)."""

    level: Any
    values: Any


class Tiles(Blocks):
    """`Blocks` whose level is the same within each run of `rows` rows, so that a run is one product."""

    rows = 32


class LongTiles(Tiles):
    """For levels of many rows, where fewer and larger products take half the time."""

    rows = 128


class Noise(NamedTuple):
    """Independent normal noise in each row, which the likelihood integrates out. All have shape (n,).

    A row's variance is variances[level] × size × (1 - exp(-hazard × rate)), whose last factor is the share
    that a basis leaves out. Its coefficients are the rate and then a variance for each level, or one for all.
    """

    level: Any
    size: Any
    hazard: Any

    def variance(self, coefficients: Any) -> Any:
        """Shape (..., n), from coefficients (..., 1 + levels) in NumPy or JAX."""
        xp: Any = np if isinstance(coefficients, np.ndarray) else jnp
        rate, variances = coefficients[..., :1], coefficients[..., 1:]
        variances = variances[..., self.level] if variances.shape[-1] > 1 else variances
        return variances * self.size * -xp.expm1(-self.hazard * rate)


Matrix = np.ndarray | Lookup | Blocks | Noise


class BySite(NamedTuple):
    """A quicker design for rows that share sites: a `basis` (sites, k), and a look-up of its values."""

    basis: np.ndarray
    design: Lookup

    def values(self, coefficients: Array) -> Array:
        """What `design` multiplies (levels * sites,), from coefficients (k,) or (levels, k)."""
        return dot(coefficients, self.basis.T).ravel()

    def expanded(self, look_up: Lookup) -> Blocks:
        """The plain design of the rows that make this look-up, in NumPy."""
        level, site = np.divmod(look_up.indices, len(self.basis))
        return Blocks(
            level[:, 0],
            sum(w[:, None] * self.basis[at] for at, w in zip(site.T, look_up.weights.T, strict=True)),
        )


def by_nodes(design: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """The nodes (n, c) that each row reads, and its values (n, c, k) at them, in NumPy."""
    if isinstance(design, Lookup):
        return np.asarray(design.indices), np.asarray(design.weights)[:, :, None]
    level, values = design if isinstance(design, Blocks) else (np.zeros(len(design), int), design)
    return np.asarray(level)[:, None], np.asarray(values)[:, None]


def summed_squares(design: Matrix, weights: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The diagonal of A'WA, in the `shape` of the coefficients, for rows with these `weights` (n,)."""
    nodes, values = by_nodes(design)
    width = values.shape[2]
    if width == 0:
        return np.zeros(shape)
    each = np.repeat(weights, nodes.shape[1]).astype(values.dtype)
    entries = each, nodes.ravel(), np.arange(nodes.size + 1)
    by_node = csc_array(entries, (math.prod(shape) // width, nodes.size))
    return (by_node @ np.square(values).reshape(nodes.size, width)).reshape(shape)


def indicators(level: np.ndarray) -> Lookup:
    """The design that picks one coefficient for each row. A level of -1 picks none."""
    return Lookup(np.maximum(level, 0)[:, None], (level[:, None] >= 0) * 1.0)


def rows_by_level(level: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each distinct value of `level` (n,) and the rows that have it, in one sort however many they are."""
    order = np.argsort(level, kind="stable")
    values, starts = np.unique(level[order], return_index=True)
    return list(zip(values.tolist(), np.split(order, starts)[1:], strict=True))


def dot(matrix: Any, vector: Any) -> Array:
    # Accelerators multiply in reduced precision unless told otherwise.
    return jnp.dot(matrix, vector, precision="highest")


def multiply(design: Matrix, coefficients: Array) -> Array:
    """A term's part of the linear predictor, shape (n,), in JAX."""
    if isinstance(design, Lookup):
        # Column by column, since XLA sums over a short axis five times more slowly.
        columns = zip(design.weights.T, design.indices.T, strict=True)
        return reduce(add, (weights * coefficients[indices] for weights, indices in columns))
    if not isinstance(design, Blocks):
        return dot(design, coefficients)
    count, width = coefficients.shape
    if isinstance(design, Tiles):
        level = design.level[:: design.rows]
        # A product picks a few levels sooner than a gather, but grows with the square of their number.
        chosen = (
            dot(level[:, None] == jnp.arange(count), coefficients) if count <= 500 else coefficients[level]
        )
        tiles = design.values.reshape(-1, design.rows, width)
        return jax.lax.dot_general(chosen, tiles, (((1,), (2,)), ((0,), (0,))), "highest").ravel()
    if 2 * count < width:
        # A product with every level is ten times quicker than gathering wide rows, and scattering them back.
        every = dot(coefficients, design.values.T)
        return jnp.where(design.level == jnp.arange(count)[:, None], every, 0).sum(axis=0)
    return (design.values * coefficients[design.level]).sum(axis=1)


def multiply_draws(design: Matrix, draws: np.ndarray) -> np.ndarray:
    """A term's part (S, n) of the linear predictor in NumPy, for `draws` (S, size) of its coefficients."""
    if not isinstance(design, Blocks):
        operator = as_operator(design, draws.shape[1])
        return (operator @ draws.T.astype(operator.dtype)).T
    draws = draws.reshape(len(draws), -1, design.values.shape[1]).astype(design.values.dtype)
    parts = np.empty((len(design.level), len(draws)), draws.dtype)
    for level, rows in rows_by_level(design.level):
        parts[rows] = design.values[rows] @ draws[:, level].T
    return parts.T


def as_operator(design: Matrix, size: int) -> Any:
    """Something of shape (n, size) that NumPy can multiply with the flattened coefficients."""
    if isinstance(design, Blocks):
        width = design.values.shape[1]
        design = Lookup(design.level[:, None] * width + np.arange(width), design.values)
    if not isinstance(design, Lookup):
        return design
    starts = np.arange(0, design.indices.size + 1, design.indices.shape[1])
    return csr_array((design.weights.ravel(), design.indices.ravel(), starts), (len(starts) - 1, size))
