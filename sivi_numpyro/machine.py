"""Keep NumPy's thread pool from fighting XLA's."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def light_blas(size: int) -> AbstractContextManager[Any]:
    """One BLAS thread for matrices of `size` rows, unless they are large: idle threads spin on every core."""
    return _controller().limit(limits=1, user_api="blas") if size < 1000 else nullcontext()
