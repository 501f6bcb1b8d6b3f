"""`jax.jit` with settings that suit short runs, where compiling costs more than computing."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, lru_cache, wraps
from threading import RLock
from typing import Any

import jax
import numpy as np

from sivi_numpyro.machine import cores
from sivi_numpyro.target.lapack import one_matrix_at_a_time
from sivi_numpyro.target.tracing import Staged, under_trace

# On CPUs the first three halve compilation and leave run time as it was. The last, on a processor that has so
# wide vectors, takes a fifth off a Tweedie gradient. Other devices keep XLA's defaults.
_QUICK_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
}
# A compiled program holds some megabytes, and a fit needs about six.
MOST_PROGRAMS = 96
_LOOKING_UP = RLock()


def compiled(
    function: Callable[..., Any], static_argnums: int | tuple[int, ...] = (), quick: bool = True
) -> Any:
    """Like `jax.jit`, but only the programs used last are kept. `quick=False` suits long runs."""
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    @wraps(function)
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten([arg for index, arg in enumerate(args) if index not in static])
        signature = (tuple(args[index] for index in static), structure, tuple(map(np.shape, leaves)))
        with _LOOKING_UP:
            program = _jitted(function, static, quick and not under_trace(leaves), signature)
        return program(*args)

    return call


@lru_cache(maxsize=MOST_PROGRAMS)
def _jitted(function: Callable[..., Any], static: tuple[int, ...], quick: bool, signature: Any) -> Any:
    # JAX keeps a program for as long as its function lives, so each signature gets a function of its own.
    @wraps(function)
    def own(*args: Any) -> Any:
        parts = jax.tree.leaves(args, is_leaf=lambda part: isinstance(part, Staged))
        if any(isinstance(part, Staged) and part.program.calls_lapack for part in parts):
            return one_matrix_at_a_time(lambda: function(*args))()
        return function(*args)

    jitted = jax.jit(own, static_argnums=static, compiler_options=_compiler_options() if quick else None)
    first_call, has_run = RLock(), False

    def call(*args: Any) -> Any:
        nonlocal has_run
        # Threads that arrived together would each compile a copy.
        with nullcontext() if has_run else first_call:
            outputs, has_run = jitted(*args), True
        return outputs

    return call


@cache
def _compiler_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows, and that the user has not set."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = _QUICK_CPU_OPTIONS | {
        "xla_cpu_parallel_codegen_split_count": min(32, 2 * cores())
    }
    options = {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}
    trial = jax.jit(lambda x: x).lower(np.float32(0))
    while options:
        try:
            trial.compile(options)
            break
        except jax.errors.JaxRuntimeError:
            del options[next(iter(options))]
    return options


@compiled
def compiled_call(function: Staged, *inputs: Any) -> Any:
    return function(*inputs)
