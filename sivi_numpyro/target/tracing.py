"""Trace a Python function once, so that compiled code is shared by what it computes.

A cache keyed on the model object would miss for every new closure and, worse, would hit for a model
whose global variables have changed. A `Staged` function is keyed on its operations instead, and
every array or number that it reads becomes an operand rather than a constant of the compiled program.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from sivi_numpyro.target import jaxprs
from sivi_numpyro.target.derivatives import by_forward_mode

with jax.core.eval_context():
    _OUTSIDE_ANY_TRACE = core.get_opaque_trace_state()


@lru_cache(maxsize=256)
def _token(identity: Hashable) -> object:
    """A stand-in for a program's identity that is quick to compare at every call."""
    return object()


@dataclass(frozen=True, eq=False)
class _Program:
    jaxpr: core.Jaxpr
    outputs: Any
    num_inputs: int

    @cached_property
    def token(self) -> object:
        return _token((self.outputs, jaxprs.identity(self.jaxpr)))

    @cached_property
    def has_checks(self) -> bool:
        equations = jaxprs.equations_in(self.jaxpr)
        return any(eqn.primitive.name == "check" and not eqn.params.get("debug") for eqn in equations)

    @cached_property
    def needs_forward_mode(self) -> bool:
        return jaxprs.needs_forward_mode(self.jaxpr, self.num_inputs)

    @cached_property
    def calls_lapack(self) -> bool:
        return any(eqn.primitive.name in jaxprs.LAPACK for eqn in jaxprs.equations_in(self.jaxpr))

    def __hash__(self) -> int:
        return hash(self.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.token is other.token


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A traced function: a pytree whose leaves are the arrays that it reads."""

    operands: list[Any]
    program: _Program = field(metadata={"static": True})

    def __call__(self, *inputs: Any) -> Any:
        return self.checked(*inputs, forward_mode=self.program.needs_forward_mode)[1]

    def checked(self, *inputs: Any, forward_mode: bool = False) -> tuple[checkify.Error | None, Any]:
        """The outcome of the function's `checkify.check`s, if it has any, and its outputs."""
        function: Callable[..., Any] = partial(jaxprs.evaluate, self.program.jaxpr)
        if forward_mode:
            function = by_forward_mode(function)
        evaluate = partial(function, *self.operands, *jax.tree.leaves(inputs))
        error, outputs = checkify.checkify(evaluate)() if self.program.has_checks else (None, evaluate())
        return error, self.program.outputs.unflatten(outputs)

    def select(self, name: Any) -> "Staged":
        """The function that computes only one entry of this one's outputs, with all its side effects."""
        outputs = self.program.outputs
        kept, structure = jax.tree.flatten(outputs.unflatten(range(outputs.num_leaves))[name])
        used = [index in kept for index in range(outputs.num_leaves)]
        return _pruned(self.program.jaxpr, self.operands, used, structure)

    def inputs_read(self) -> list[bool]:
        """For each leaf of the inputs, whether the outputs depend on it."""
        jaxpr = self.program.jaxpr
        return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][len(self.operands) :]

    @property
    def has_effects(self) -> bool:
        """Whether it prints or calls back, which `vmap` would unroll over every point of a batch."""
        return any("Error" not in type(effect).__name__ for effect in self.program.jaxpr.effects)

    def output_shapes(self) -> Any:
        return self.program.outputs.unflatten(map(jaxprs.shape_of, self.program.jaxpr.outvars))

    def shapes_computed(self) -> list[tuple[int, ...]]:
        """Shapes of the inputs, and of all intermediate arrays that depend on them."""
        jaxpr, fixed = self.program.jaxpr, len(self.operands)
        varying = [index >= fixed for index in range(len(jaxpr.invars))]
        return [*map(jaxprs.shape_of, jaxpr.invars[fixed:]), *jaxprs.shapes_computed(jaxpr, varying)]

    def widest(self) -> int:
        """Elements in the largest of those arrays."""
        return max([1, *map(math.prod, self.shapes_computed())])

    def gathered(self) -> int:
        """Elements that one call looks up by index."""
        gathers = (one for one in jaxprs.equations_in(self.program.jaxpr) if one.primitive.name == "gather")
        return sum(math.prod(jaxprs.shape_of(one.outvars[0])) for one in gathers)

    def batch_size(self, elements: int = 2**23) -> int:
        """How many points it can be mapped over at once, with no array of more than `elements`."""
        return 1 if self.has_effects else max(1, elements // self.widest())

    def work(self) -> float:
        """A rough cost of one call, in array elements, which unlike a timing is the same on every run."""
        return jaxprs.work(self.program.jaxpr)


def stage(function: Callable[..., Any], *inputs: Any) -> Staged:
    """Trace `function` at the shapes of `inputs`, keeping only the work that its outputs and effects need."""
    closed, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*inputs)
    jaxpr = closed.jaxpr
    jaxpr, numbers = jaxprs.with_numbers_as_inputs(
        jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    )
    return _pruned(jaxpr, [*numbers, *closed.consts], [True] * len(jaxpr.outvars), jax.tree.structure(shapes))


def _pruned(jaxpr: core.Jaxpr, operands: list[Any], used: list[bool], outputs: Any) -> Staged:
    is_input = [index >= len(operands) for index in range(len(jaxpr.invars))]
    jaxpr, read = dce_jaxpr(jaxpr, used, instantiate=is_input)
    return Staged(list(compress(operands, read)), _Program(jaxpr, outputs, sum(is_input)))


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a placeholder of an enclosing `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(tree: Any) -> Any:
    """`jax.numpy` for a traced tree, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(tree) else np


def under_trace(tree: Any) -> bool:
    """Whether `tree` is traced, or an enclosing `jit` would trace whatever is computed from it."""
    return inside_a_trace() and is_traced((tree, jax.device_put(np.float32(0))))


def inside_a_trace() -> bool:
    """Whether any `jit`, `vmap` or `grad` encloses this call."""
    return core.get_opaque_trace_state() != _OUTSIDE_ANY_TRACE
