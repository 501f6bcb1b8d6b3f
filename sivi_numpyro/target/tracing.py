"""Trace a Python function once, so that compiled code is shared by what it computes.

A cache keyed on the model object would miss for every new closure and, worse, would hit for a model
whose global variables have changed. A `Staged` function is keyed on its operations instead, and
every array that it reads becomes an operand rather than a constant of the compiled program.
"""

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_ELEMENT_COSTS = {"lgamma": 60, "log": 8, "log1p": 8, "exp": 4, "pow": 20, "gather": 3}


@dataclass(frozen=True, eq=False)
class _Program:
    jaxpr: core.Jaxpr
    outputs: Any

    @cached_property
    def fingerprint(self) -> bytes:
        return hashlib.sha256(repr([self.outputs, *_describe(self.jaxpr)]).encode()).digest()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.fingerprint == other.fingerprint


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A traced function: a pytree whose leaves are the arrays that it reads."""

    operands: list[Any]
    program: _Program = field(metadata={"static": True})

    def __call__(self, *inputs: Any) -> Any:
        evaluate = core.jaxpr_as_fun(core.ClosedJaxpr(self.program.jaxpr, []))
        return self.program.outputs.unflatten(evaluate(*self.operands, *jax.tree.leaves(inputs)))

    def select(self, name: str) -> "Staged":
        """The function that computes only one entry of this one's dictionary of outputs."""
        jaxpr = self.program.jaxpr
        return _pruned(jaxpr, self.operands, self.program.outputs.unflatten(jaxpr.outvars)[name])

    def output_shapes(self) -> Any:
        return self.program.outputs.unflatten(_shape(atom) for atom in self.program.jaxpr.outvars)

    def shapes_computed(self) -> list[tuple[int, ...]]:
        """Shapes of all intermediate arrays that depend on the first input."""
        dependent = {self.program.jaxpr.invars[len(self.operands)]}
        for equation in self.program.jaxpr.eqns:
            if dependent.intersection(_variables(equation.invars)):
                dependent.update(equation.outvars)
        return [_shape(variable) for variable in dependent]

    def widest(self) -> int:
        """Elements in the largest of those arrays."""
        return max(1, *(math.prod(shape) for shape in self.shapes_computed()))

    def work(self) -> float:
        """A rough cost of one call, in array elements, which unlike a timing is the same on every run."""
        return _work(self.program.jaxpr)


def stage(function: Callable[..., Any], *inputs: Any) -> Staged:
    """Trace `function` at the shapes of `inputs`, keeping only the work that its outputs need."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    jaxpr = closed.jaxpr
    opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return _pruned(opened, closed.consts, jax.tree.unflatten(jax.tree.structure(shapes), jaxpr.outvars))


def _pruned(jaxpr: core.Jaxpr, operands: list[Any], outputs: Any) -> Staged:
    outvars, structure = jax.tree.flatten(outputs)
    live, equations = set(_variables(outvars)), []
    for equation in reversed(jaxpr.eqns):
        if live.intersection(equation.outvars):
            live.update(_variables(equation.invars))
            equations.append(equation)
    kept = {var: value for var, value in zip(jaxpr.invars, operands, strict=False) if var in live}
    inputs = jaxpr.invars[len(operands) :]
    jaxpr = jaxpr.replace(eqns=equations[::-1], invars=[*kept, *inputs], outvars=outvars)
    return Staged(list(kept.values()), _Program(jaxpr, structure))


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a placeholder of an enclosing `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(tree: Any) -> Any:
    """`jax.numpy` for a traced tree, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(tree) else np


def under_trace(tree: Any) -> bool:
    """Whether `tree` is traced, or an enclosing `jit` would trace whatever is computed from it."""
    return is_traced((tree, jax.device_put(np.float32(0))))


def _variables(atoms: Any) -> Iterator[core.Var]:
    return (atom for atom in atoms if isinstance(atom, core.Var))


def _describe(jaxpr: Any) -> Iterator[Any]:
    """All that a jaxpr computes, with the exact constants that its printed form rounds or leaves out."""
    numbers: dict[core.Var, int] = {}

    def label(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return atom.aval, _exact(atom.val)
        return numbers[atom] if atom in numbers else (numbers.setdefault(atom, len(numbers)), atom.aval)

    yield [_exact(value) for value in getattr(jaxpr, "consts", ())]
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    yield [label(variable) for variable in (*jaxpr.constvars, *jaxpr.invars)]
    for equation in jaxpr.eqns:
        yield equation.primitive.name, [label(atom) for atom in (*equation.invars, *equation.outvars)]
        for inner in _inner_jaxprs(equation):
            yield getattr(inner, "jaxpr", inner).debug_info.func_name, list(_describe(inner))
        # The other parameters of a custom derivative are closures that are made anew at every trace.
        if not equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            yield [(name, value) for name, value in equation.params.items() if not _jaxprs_in(value)]
    yield [label(atom) for atom in jaxpr.outvars]


def _exact(value: Any) -> bytes:
    is_key = hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return hashlib.sha256(np.asarray(jax.random.key_data(value) if is_key else value).tobytes()).digest()


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _work(jaxpr: core.Jaxpr) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, elements = equation.primitive.name, sum(math.prod(_shape(var)) for var in equation.outvars)
        if inner := list(_inner_jaxprs(equation)):
            total += equation.params.get("length", 1) * sum(map(_work, inner))
        elif name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            total += elements * math.prod(_shape(equation.invars[0])[axis] for axis in summed) / 8
        elif name in ("cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"):
            total += elements * (10 + _shape(equation.invars[0])[-1])
        else:
            total += elements * _ELEMENT_COSTS.get(name, 1)
    return total


def _inner_jaxprs(equation: core.JaxprEqn) -> list[Any]:
    return [inner for parameter in equation.params.values() for inner in _jaxprs_in(parameter)]


def _jaxprs_in(parameter: Any) -> list[Any]:
    return [x for x in (parameter if isinstance(parameter, tuple) else [parameter]) if hasattr(x, "eqns")]
