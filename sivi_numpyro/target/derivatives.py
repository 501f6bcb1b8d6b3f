"""Derivatives that JAX does not give by itself: reverse mode through a `while_loop`, and a known gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero


def by_forward_mode(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """`function` of arrays, with its Jacobian taken in forward mode whichever mode is asked for.

    Reverse mode must undo each step, which it cannot where their number is unknown. It can always transpose a
    product with a Jacobian, which costs one pass for each number that varies.
    """
    wrapped = jax.custom_jvp(function)

    def rule(inputs: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        varied = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def at(*changed: Any) -> list[Any]:
            known = dict(zip(varied, changed, strict=True))
            return function(*(known.get(k, x) for k, x in enumerate(inputs)))

        def change(output: Any, jacobians: Sequence[Any]) -> Any:
            if not jnp.issubdtype(output.dtype, jnp.inexact):
                return SymbolicZero(jax.typeof(output).to_tangent_aval())
            axes = (tuple(range(output.ndim, jacobian.ndim)) for jacobian in jacobians)
            terms = zip(jacobians, varied, axes, strict=True)
            return sum(jnp.sum(jacobian * tangents[k], along) for jacobian, k, along in terms)

        outputs, jacobians = (
            wrapped(*inputs),
            jax.jacfwd(at, range(len(varied)))(*(inputs[k] for k in varied)),
        )
        return outputs, list(map(change, outputs, jacobians))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@jax.custom_jvp
def with_gradient(value: jax.Array, inputs: Any, gradient: Any) -> jax.Array:
    """The scalar `value`, whose gradient in the tree `inputs` is `gradient`, in forward and reverse mode."""
    return value


@with_gradient.defjvp
def _along_gradient(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
    products = jax.tree.map(lambda slope, tangent: jnp.sum(slope * tangent), primals[2], tangents[1])
    return primals[0], tangents[0] + sum(jax.tree.leaves(products))
