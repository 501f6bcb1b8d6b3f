"""Costly elementwise functions, evaluated a chunk at a time and differentiated by their slopes.

A backward pass would keep every intermediate array of every row, which outgrows the cache, and a product with
the Hessian would run through them all again. Here each derivative is one product with a slope.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

# So many elements keep a chunk's intermediate arrays in the cache, for a batch of points and several nodes.
_CHUNK = 256

Elementwise = Callable[[list[Array]], Any]


def elementwise(function: Elementwise, arrays: list[Any]) -> tuple[Array, Array]:
    """The pair that `function` makes of `arrays`, which broadcast. Its second has no derivative."""
    arrays = jnp.broadcast_arrays(*arrays)

    def rule(primals: Any, tangents: Any) -> Any:
        moving = _moving(tangents[0])

        def with_slopes(arrays: list[Array]) -> Any:
            slopes = {}
            for k in moving:
                value, slopes[k], other = jax.jvp(
                    lambda x, k=k: function(_replaced(arrays, {k: x})),
                    (arrays[k],),
                    (jnp.ones_like(arrays[k]),),
                    has_aux=True,
                )
            return value, other, slopes

        value, other, slopes = _by_forward_passes(_in_chunks(with_slopes))(*primals)
        return (value, other), (sum(slopes[k] * moving[k] for k in moving), jnp.zeros_like(other))

    wrapped = jax.custom_jvp(_in_chunks(function))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(arrays)


def _by_forward_passes(function: Elementwise) -> Elementwise:
    """`function`, differentiated by one pass for each array that moves."""

    def rule(primals: Any, tangents: Any) -> Any:
        (arrays,), moving = primals, _moving(tangents[0])

        def along(direction: Array) -> Any:
            units = {k: jnp.full_like(arrays[k], length) for k, length in zip(moving, direction, strict=True)}
            return jax.jvp(
                lambda some: function(_replaced(arrays, some)), ({k: arrays[k] for k in moving},), (units,)
            )

        values, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving)))
        return values, jax.tree.map(lambda slope: sum(map(jnp.multiply, slope, moving.values())), slopes)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _in_chunks(function: Elementwise) -> Elementwise:
    def chunked(arrays: list[Array]) -> Any:
        shape, size = arrays[0].shape, arrays[0].size
        if (count := size // _CHUNK) < 4:
            return function(arrays)
        chunks = [jnp.pad(x.ravel(), (0, -size % count), "edge").reshape(count, -1) for x in arrays]
        return jax.tree.map(lambda x: x.ravel()[:size].reshape(shape), jax.lax.map(function, chunks))

    return chunked


def _moving(tangents: list[Any]) -> dict[int, Array]:
    return {k: tangent for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}


def _replaced(arrays: list[Array], some: dict[int, Array]) -> list[Array]:
    return [some.get(k, array) for k, array in enumerate(arrays)]
