"""What this process may use of the machine: memory, cores, and the threads of workers and of BLAS."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from threading import Lock, local
from typing import Any

import jax
import numpy as np
import psutil

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# Each thread holds its own copy of a job's arrays, and few jobs have more parts than this.
_MOST_THREADS = 8
_thread = local()


def memory_limit() -> int:
    """Bytes of memory on this machine, or in this container or batch job if that is less."""
    stated = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *(limit for (limit,) in stated)])


def cores() -> int:
    """How many cores this process may run on, and keep busy under its container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([allowed, *(math.ceil(quota / period) for quota, period in quotas)])


def _limits(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in `files` for this process's control group and each one above it that sets a limit.

    Version 1 of control groups has a tree for each controller, and version 2 one tree with no name.
    """
    for line in _MEMBERSHIP.read_text().splitlines() if os.access(_MEMBERSHIP, os.R_OK) else []:
        _, controllers, group = line.split(":", 2)
        if controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                paths = [_GROUPS / controller / folder / name for name in files]
                if all(os.access(path, os.R_OK) for path in paths):
                    words = [word for path in paths for word in path.read_text().split()]
                    if words and all(map(str.isdigit, words)):
                        yield list(map(int, words))


def side_by_side(work: Callable[[Any], Any], items: Sequence[Any], arrays: Any = ()) -> list[Any]:
    """`work` on each item, in threads that have the caller's device, precision and other settings.

    JAX and BLAS release the interpreter while they compute. `arrays` is a tree of those that the work reads.
    """
    # Threads within threads would multiply the memory in use, and programs that span devices must be
    # launched in one order on all of them.
    if (
        len(items) < 2
        or getattr(_thread, "is_worker", False)
        or any(len(x.devices()) > 1 for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array))
    ):
        return list(map(work, items))
    local_to_thread = jax.enable_x64, jax.default_device, jax.default_matmul_precision
    settings, errors = [(setting, setting.value) for setting in local_to_thread], np.geterr()

    def as_caller(item: Any) -> Any:
        _thread.is_worker = True
        with ExitStack() as stack, np.errstate(**errors), light_blas(1):
            for setting, value in settings:
                stack.enter_context(setting(value))
            return work(item)

    with light_blas(1), ThreadPoolExecutor(_workers()) as pool:
        return list(pool.map(as_caller, items))


@cache
def _workers() -> int:
    return min(_MOST_THREADS, cores())


@contextmanager
def light_blas(size: int) -> Iterator[None]:
    """One BLAS thread for matrices of `size` rows, unless they are large: idle threads spin on every core."""
    with ExitStack() as stack:
        if size < 1000:
            stack.enter_context(_ONE_BLAS_THREAD)
            # MKL keeps a limit for each thread.
            if (mkl := _libraries().select(internal_api="mkl")).lib_controllers:
                stack.enter_context(mkl.limit(limits=1))
        yield


class _SharedLimit:
    """The limit is the whole process's, so the first fit to begin sets it and the last to end lifts it."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                # threadpoolctl lets only the thread that set a limit lift it, so one is kept for that.
                keeper = self._undo.enter_context(ThreadPoolExecutor(1))
                limit = keeper.submit(lambda: _libraries().limit(limits=1, user_api="blas")).result()
                self._undo.callback(keeper.submit, limit.restore_original_limits)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_ONE_BLAS_THREAD = _SharedLimit()


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController  # Importing it sets an environment variable.

    return ThreadpoolController()
