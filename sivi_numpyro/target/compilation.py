"""`jax.jit` with settings that suit short runs, where compiling costs more than computing."""

import os
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

from sivi_numpyro.target.tracing import under_trace

# On CPUs these halve compilation and leave run time as it was. Other devices keep XLA's defaults.
_QUICK_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": min(32, 2 * (os.cpu_count() or 1)),
}


def compiled(function: Callable[..., Any], **jit_options: Any) -> Any:
    """Like `jax.jit`, but it looks at the device only when first called."""

    @cache
    def jitted(outermost: bool) -> Any:
        return jax.jit(function, compiler_options=_compiler_options() if outermost else None, **jit_options)

    @wraps(function)
    def call(*args: Any) -> Any:
        return jitted(not under_trace(args))(*args)

    return call


@cache
def _compiler_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    options, probe = dict(_QUICK_CPU_OPTIONS), jax.jit(lambda x: x).lower(np.float32(0))
    while options:
        try:
            probe.compile(options)
            break
        except jax.errors.JaxRuntimeError:
            del options[next(iter(options))]
    return options
