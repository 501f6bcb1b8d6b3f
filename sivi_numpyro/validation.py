"""Checks of arguments, the working precision, and the warning that every layer raises."""

import math
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np


class FitWarning(UserWarning):
    """A fit finished, but there is a reason not to trust it."""


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}.")


def require_positive(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"`{name}` must be a positive number, not {value!r}.")


def float_dtype() -> np.dtype:
    """float32, or float64 where the user has switched it on in JAX."""
    return jax.dtypes.canonicalize_dtype(float)
