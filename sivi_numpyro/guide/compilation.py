"""`jax.jit` with settings that suit short runs, where compiling costs more than computing."""

from collections.abc import Callable
from typing import Any

import jax


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    return jax.jit(function, **options)
