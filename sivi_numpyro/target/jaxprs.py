"""Questions about a jaxpr, which is JAX's record of a traced function: what it computes, and at what cost."""

import hashlib
import math
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# The primitives that a CPU hands to LAPACK.
LAPACK = {
    "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr",
    "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve",
}  # fmt: skip
# Rough costs on a CPU, in additions. They only choose among routes and batch sizes.
_ELEMENT_COSTS = {"lgamma": 60, "log": 8, "log1p": 8, "exp": 4, "pow": 20, "gather": 3}
# Gradients and Hessians are taken, so a derivative rule counts, and so do the rules that it calls.
_ORDERS = 2
_FIXED_RULES = (
    *(str(Path(jax.__file__).parent / "_src" / name) for name in ("lax/other.py", "scipy/special.py")),
    str(Path(__file__).parents[1] / "families"),
)
# JAX hands out the same jaxpr for every call of a jitted function.
_KNOWN: WeakKeyDictionary[Any, dict[int, Hashable]] = WeakKeyDictionary()


def identity(jaxpr: Any, orders: int = _ORDERS) -> Hashable:
    """A value that is equal for two jaxprs only if they and their derivatives compute the same.

    Primitives, types and parameters, callbacks among them, are compared as JAX's own caches compare them.
    Whatever cannot be compared equals nothing else, and so is compiled again.
    """
    known = _KNOWN.setdefault(jaxpr, {})
    if orders not in known:
        known[orders] = tuple(_describe(jaxpr, orders))
    return known[orders]


def _describe(closed: Any, orders: int) -> Iterator[Hashable]:
    jaxpr, numbers = _opened(closed), dict[core.Var, int]()

    def labels(*atoms: Any) -> Hashable:
        return tuple(
            (atom.aval, _exact(atom.val) if _is_literal(atom) else numbers.setdefault(atom, len(numbers)))
            for atom in atoms
        )

    def setting(value: Any) -> Hashable:
        if hasattr(value, "eqns"):
            return identity(value, orders)
        if isinstance(value, tuple | list):
            return tuple(map(setting, value))
        return value if isinstance(value, Hashable) else object()

    yield tuple(map(_exact, getattr(closed, "consts", ())))
    yield labels(*jaxpr.constvars, *jaxpr.invars)
    for equation in jaxpr.eqns:
        yield equation.primitive, labels(*equation.invars, *equation.outvars)
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            yield setting(_inner(equation)), _rule(jaxpr, equation, orders - 1) if orders else None
        else:
            yield setting(list(equation.params.items()))
    yield labels(*jaxpr.outvars)


def _rule(jaxpr: core.Jaxpr, equation: core.JaxprEqn, orders: int) -> Hashable:
    """The identity of an equation's own derivative rule.

    Most are closures made anew at every trace, and known only by what they compute. That is slow to find, so
    those of JAX's special functions and of this package's families are known by where they are written.
    """
    source = getattr(getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None), "func_src_info", "")
    if source.partition(" at ")[2].startswith(_FIXED_RULES):
        return source
    inputs: list[Any] = [core.Var(atom.aval) for atom in equation.invars]
    alone = jaxpr.replace(
        constvars=[], invars=inputs, eqns=[equation.replace(invars=inputs)], outvars=equation.outvars
    )
    try:
        gradient = _gradient(alone, equation.params.get("num_consts", 0))
    except Exception:  # A rule may refuse an input that the fit never varies. In doubt, compile again.
        return object()
    return identity(gradient, orders)


def _gradient(jaxpr: core.Jaxpr, fixed: int) -> Any:
    """The jaxpr of the gradient of the sum of all outputs, in all but the first `fixed` inputs."""

    def total(free: list[Any], constants: list[Any]) -> jax.Array:
        outputs = evaluate(jaxpr, *constants, *free)
        return sum((x.real.sum() for x in outputs if jnp.issubdtype(x.dtype, jnp.inexact)), jnp.zeros(()))

    shapes = [jax.ShapeDtypeStruct(shape_of(atom), atom.aval.dtype) for atom in jaxpr.invars]  # type: ignore[attr-defined]
    return jax.make_jaxpr(jax.grad(total, allow_int=True))(shapes[fixed:], shapes[:fixed])


def _exact(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    is_key = hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return hashlib.sha256(np.asarray(jax.random.key_data(value) if is_key else value).tobytes()).digest()


def evaluate(jaxpr: core.Jaxpr, *inputs: Any) -> list[Any]:
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))(*inputs)


def with_numbers_as_inputs(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """The jaxpr with its Python numbers as leading inputs, and their values.

    The few that a compiler can simplify with stay in place, and so do the positions of slices.
    """
    numbers: dict[core.Var, Any] = {}

    def lifted(atom: Any) -> Any:
        if not _is_literal(atom) or shape_of(atom) or not jnp.issubdtype(atom.aval.dtype, jnp.number):
            return atom
        value = np.asarray(atom.val, atom.aval.dtype)
        if not np.isfinite(value) or abs(value) in (0, 0.5, 1, 2):
            return atom
        numbers[variable := core.Var(atom.aval)] = value
        return variable

    equations = [
        equation.replace(invars=list(map(lifted, equation.invars)))
        if "slice" not in equation.primitive.name and any(map(_is_literal, equation.invars))
        else equation
        for equation in jaxpr.eqns
    ]
    return jaxpr.replace(invars=[*numbers, *jaxpr.invars], eqns=equations), list(numbers.values())


def equations_in(jaxpr: Any) -> Iterator[core.JaxprEqn]:
    """Every equation, those inside nested `jit`s and loops included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner(equation):
            yield from equations_in(inner)


def needs_forward_mode(jaxpr: core.Jaxpr, varied: int) -> bool:
    """Whether a `while_loop` keeps reverse mode from the gradient in the last `varied` inputs."""
    if not _has_open_loop(jaxpr):
        return False
    try:
        _gradient(jaxpr, len(jaxpr.invars) - varied)
    except Exception as error:  # Any other fault is raised where the gradient is wanted, if it ever is.
        return "while_loop" in str(error)
    return False


def _has_open_loop(jaxpr: Any) -> bool:
    """Whether there is a `while_loop` that no derivative rule stands in for."""
    return any(
        equation.primitive.name == "while" or any(map(_has_open_loop, _inner(equation)))
        for equation in jaxpr.eqns
        if not equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))
    )


def shapes_computed(jaxpr: Any, varying: list[bool], has_rule: bool = False) -> Iterator[tuple[int, ...]]:
    """Shapes of the intermediate arrays, at any depth, that depend on the inputs marked as `varying`."""
    dependent = {var for var, varies in zip(_opened(jaxpr).invars, varying, strict=True) if varies}
    for equation in jaxpr.eqns:
        reads = [not _is_literal(atom) and atom in dependent for atom in equation.invars]
        if not any(reads):
            continue
        dependent.update(equation.outvars)
        yield from map(shape_of, equation.outvars)
        # A gradient keeps what every step of a scan computed, unless a derivative rule stands in for it.
        steps = (equation.params["length"],) if equation.primitive.name == "scan" and not has_rule else ()
        is_ruled = has_rule or equation.primitive.name.startswith("custom_jvp")
        for inner in _inner(equation):
            count = len(_opened(inner).invars)
            is_call = count == len(reads) and equation.primitive.name not in ("scan", "while")
            shapes = shapes_computed(inner, reads if is_call else [True] * count, is_ruled)
            yield from ((*steps, *shape) for shape in shapes)


def work(jaxpr: Any) -> float:
    """A rough cost of one call, in array elements."""
    total = 0.0
    for equation in jaxpr.eqns:
        name, elements = equation.primitive.name, sum(math.prod(shape_of(var)) for var in equation.outvars)
        if inner := _inner(equation):
            total += equation.params.get("length", 1) * sum(map(work, inner))
        elif name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            total += elements * math.prod(shape_of(equation.invars[0])[axis] for axis in summed) / 8
        elif name in LAPACK:
            total += elements * (10 + shape_of(equation.invars[0])[-1])
        else:
            total += elements * _ELEMENT_COSTS.get(name, 1)
    return total


def shape_of(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def _opened(jaxpr: Any) -> core.Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _inner(equation: core.JaxprEqn) -> list[Any]:
    values = (
        x for value in equation.params.values() for x in (value if isinstance(value, tuple) else [value])
    )
    return [value for value in values if hasattr(value, "eqns")]
