"""Work on one target from several threads. JAX and BLAS release the interpreter while they compute."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from sivi_numpyro.machine import cores
from sivi_numpyro.validation import float_dtype

Spread = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]

_MOST_THREADS = 8
_thread = threading.local()


@contextmanager
def side_by_side(arrays: Any) -> Iterator[Spread]:
    """Gives a `map`, for work on a tree of `arrays`, whose threads have the caller's numerical settings."""
    x64, errors = float_dtype() == np.float64, np.geterr()
    # Programs that span devices must be launched in one order on all of them.
    spans = any(len(x.devices()) > 1 for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array))

    def as_caller(work: Callable[[Any], Any], item: Any) -> Any:
        _thread.is_worker = True
        with jax.enable_x64(x64), np.errstate(**errors):
            return work(item)

    def spread(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        # Threads within threads would multiply the memory in use.
        if len(items) < 2 or getattr(_thread, "is_worker", False):
            return list(map(work, items))
        return list(pool.map(lambda item: as_caller(work, item), items))

    with ThreadPoolExecutor(1 if spans else min(_MOST_THREADS, cores())) as pool:
        yield spread
