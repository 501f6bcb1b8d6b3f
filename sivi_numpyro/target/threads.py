"""Work on one target from several threads. JAX and BLAS release the interpreter while they compute."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from sivi_numpyro.machine import cores
from sivi_numpyro.target.density import Target
from sivi_numpyro.validation import float_dtype

Spread = Callable[[Callable[[int], Any], Iterable[int]], list[Any]]

_MOST_THREADS = 8


@contextmanager
def side_by_side(target: Target) -> Iterator[Spread]:
    """Gives a `map` whose threads have the caller's precision and its handling of rounding errors."""
    x64, errors = float_dtype() == np.float64, np.geterr()
    # Programs that span devices must be launched in one order on all of them.
    spans = any(len(x.devices()) > 1 for x in jax.tree.leaves(target) if isinstance(x, jax.Array))

    def as_caller(work: Callable[[int], Any], item: int) -> Any:
        with jax.enable_x64(x64), np.errstate(**errors):
            return work(item)

    with ThreadPoolExecutor(1 if spans else min(_MOST_THREADS, cores())) as pool:
        yield lambda work, items: list(pool.map(lambda item: as_caller(work, item), items))
