"""Compiled code is shared between functions exactly when they compute the same."""

import gc
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import checkify

from sivi_numpyro.target import compilation
from sivi_numpyro.target.compilation import compiled, compiled_call
from sivi_numpyro.target.density import over_draws, to_device
from sivi_numpyro.target.tracing import stage

X = np.float32(1.5)


def with_callback(slope):
    table = np.zeros(5000, "float32")
    table[2500] = slope  # A printed array leaves out its middle.
    return lambda x: jax.pure_callback(partial(lambda table, x: table.sum() * x, table), X, x)


def with_jvp(slope):
    function = jax.custom_jvp(lambda x: x + 0)
    function.defjvp(lambda x, dx: (function(*x), np.float32(slope) * dx[0]))
    return function


def with_vjp(slope):
    function = jax.custom_vjp(lambda x: x + 0)
    function.defvjp(lambda x: (x, None), lambda _, dy: (np.array([slope], "float32").sum() * dy,))
    return function


def with_rule_inside_a_rule(slope):
    function = jax.custom_jvp(lambda x: x**2 / 2)
    function.defjvp(lambda x, dx: (function(*x), with_jvp(slope)(*x) * dx[0]))
    return function


def with_rule_inside_jit(slope):
    return jax.jit(with_jvp(slope))


def with_array_inside_jit(slope):
    return jax.jit(lambda x: (np.full(2, slope / 2, "float32") * x).sum())


@compiled
def derivative(function, x):
    return jax.grad(function)(x)


@compiled
def second_derivative(function, x):
    return jax.hessian(function)(x)


@pytest.mark.parametrize(
    ("build", "read"),
    [
        (with_callback, lambda function, x: compiled_call(function, x) / x),
        (with_jvp, derivative),
        (with_vjp, derivative),
        (with_rule_inside_jit, derivative),
        (with_array_inside_jit, derivative),
        (with_rule_inside_a_rule, second_derivative),
    ],
)
def test_functions_that_differ_only_out_of_sight_are_told_apart(build, read):
    assert [float(read(stage(build(slope), X), X)) for slope in (3, 5, 3)] == [3, 5, 3]


def test_equal_rules_share_a_program():
    def library(x):
        return jax.scipy.special.xlogy(x, jax.nn.softplus(x)) + jax.nn.relu(x) + with_vjp(3)(x)

    assert stage(library, X).program == stage(lambda x: library(x), X).program


@given(st.floats(2.5, 1e6), st.integers(3, 1000))
def test_python_numbers_are_data(number, count):
    staged = stage(lambda x: number * x + jnp.minimum(count, 10_000), X)
    assert staged.program == stage(lambda x: 0.1 * x + jnp.minimum(7, 10_000), X).program
    assert compiled_call(to_device(staged), X) == pytest.approx(1.5 * number + count, rel=1e-6)


def test_python_numbers_keep_their_values_on_the_device():
    assert [float(x) for x in to_device([10.0, 0.5, 2.0, 7.0])] == [10, 0.5, 2, 7]


def test_old_programs_are_let_go(monkeypatch):
    smaller = compilation.lru_cache(maxsize=2)(compilation._jitted.__wrapped__)
    monkeypatch.setattr(compilation, "_jitted", smaller)
    alive = []
    for power in range(3, 8):
        staged = stage(partial(lambda power, x: x**power, power), X)
        assert compiled_call(staged, X) == 1.5**power
        alive.append(weakref.ref(smaller(compiled_call.__wrapped__, (), True, ((), *signature(staged)))))
    gc.collect()
    assert [reference() is not None for reference in alive] == [False] * 3 + [True] * 2


def signature(staged):
    return jax.tree.structure([staged, X]), ((),)


def test_effects_survive_pruning():
    heard = []

    def function(x):
        jax.debug.callback(lambda value: heard.append(float(value)), 3 * x)
        return {"kept": {"x": x}, "dropped": 2 * x}

    over_draws(stage(function, X).select("kept"), np.float32([1, 2]))
    jax.effects_barrier()
    assert heard == [3, 6]


def test_a_check_is_raised_only_where_it_fails():
    def function(x):
        jax.jit(lambda x: checkify.check(x > 0, "negative: {x}", x=x))(x)
        return {"x": x}

    staged = stage(function, X)
    assert list(over_draws(staged, np.float32([1, 2]))["x"]) == [1, 2]
    with pytest.raises(ValueError, match="negative: -2"):
        over_draws(staged, np.float32([1, -2]))


def spread(x):
    return jnp.exp(x * np.ones((300, 200), "float32")).sum()


@pytest.mark.parametrize(
    ("wrapped", "elements"),
    [
        (spread, 60_000),
        (jax.jit(lambda x: jax.checkpoint(jax.jit(spread))(x)), 60_000),
        (lambda x: jax.lax.cond(x > 0, spread, jnp.sin, x), 60_000),
        (lambda x: jax.lax.scan(lambda x, _: (spread(x), None), x, length=7)[0], 420_000),
        (lambda x: jax.jit(lambda table, x: (2 * table)[0] * x)(np.ones(1000), x), 1),
    ],
)
def test_the_widest_array_is_found_at_any_depth(wrapped, elements):
    assert stage(wrapped, X).widest() == elements
