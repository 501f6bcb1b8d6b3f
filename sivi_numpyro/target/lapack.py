"""Hand LAPACK one matrix at a time, since a batch of them can deadlock a CPU.

jaxlib runs a batched factorisation or solve on one thread of XLA's pool, which queues the parts of the batch
on the same pool and waits for them. Once every thread waits so, none is left to work. Two cores need only two
such calls at once, from two programs or from two branches of one. A single matrix is never split.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from sivi_numpyro.target import jaxprs


def one_matrix_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of trees of arrays, with each batch of matrices in a loop on CPUs.

    `vmap` and derivative rules make new batches, so this must be applied outside them.
    """

    def call(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        outputs = core.jaxpr_as_fun(_rewritten(closed))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def _rewritten(value: Any) -> Any:
    """A jaxpr, or any other parameter of an equation, with loops in place of batches at every depth."""
    if isinstance(value, tuple):
        items = list(map(_rewritten, value))
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    if not hasattr(value, "eqns") or not any(map(_batch_shape, jaxprs.equations_in(value))):
        return value
    if (opened := getattr(value, "jaxpr", value)) is not value:
        return value.replace(jaxpr=_rewritten(opened))
    return value.replace(eqns=[_looped(one) if _batch_shape(one) else _with_inner(one) for one in value.eqns])


def _with_inner(equation: core.JaxprEqn) -> core.JaxprEqn:
    return equation.replace(params={name: _rewritten(value) for name, value in equation.params.items()})


def _batch_shape(equation: core.JaxprEqn) -> tuple[int, ...]:
    """The leading axes of a call to LAPACK on several matrices, and () for any other equation."""
    if equation.primitive.name not in jaxprs.LAPACK:
        return ()
    shape = max(map(jaxprs.shape_of, equation.invars), key=len)[:-2]
    return shape if math.prod(shape) > 1 else ()


def _looped(equation: core.JaxprEqn) -> core.JaxprEqn:
    batch = _batch_shape(equation)

    def whole(*arrays: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(equation.primitive.bind(*arrays, **equation.params))

    def loop(*arrays: jax.Array) -> list[jax.Array]:
        flat = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in arrays]
        return [x.reshape(*batch, *x.shape[1:]) for x in jax.lax.map(lambda one: whole(*one), flat)]

    either = jax.jit(lambda *arrays: jax.lax.platform_dependent(*arrays, cpu=loop, default=whole))
    (call,) = jax.make_jaxpr(either)(*(atom.aval for atom in equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)
