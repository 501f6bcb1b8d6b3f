"""Checks of arguments, the working precision, and the warning that every layer raises."""

import inspect
import math
import os
import traceback
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

_FOLDER = os.path.dirname(__file__) + os.sep


class FitWarning(UserWarning):
    """A fit finished, but there is a reason not to trust it."""


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Raise a warning that points at the user's call into the package, however deep it arises."""
    stack = enumerate(traceback.walk_stack(inspect.currentframe()), start=1)
    own = [depth for depth, (frame, _) in stack if frame.f_code.co_filename.startswith(_FOLDER)]
    warnings.warn(message, category, stacklevel=own[-1] + 1)


def require_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int, or a ValueError if it is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}.")
    return int(value)


def refuse_keywords(owner: str, given: Iterable[str], reasons: Mapping[str, str]) -> None:
    """Raise for the first of the keywords `given`, with its reason if it is one that a peer takes."""
    for name in given:
        raise TypeError(f"{owner} takes no `{name}`. {reasons.get(name, '')}".strip())


def require_positive(name: str, value: Any, *, allow_infinite: bool = False) -> float:
    """`value`, which may be an array with no axes, as a float, or a ValueError if it is not above zero."""
    is_number = isinstance(value, Real) or getattr(value, "shape", None) == ()
    if isinstance(value, bool) or not (is_number and value > 0 and (allow_infinite or value < math.inf)):
        raise ValueError(f"`{name}` must be a positive number, not {value!r}.")
    return float(value)


def require_level(level: float) -> None:
    """Refuse a probability that no interval has."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")


def float_dtype() -> np.dtype:
    """float32, or float64 where the user has switched it on in JAX."""
    return jax.dtypes.canonicalize_dtype(float)


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Start the message of any ValueError with `culprit`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{culprit}: {error}") from None
