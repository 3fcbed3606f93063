"""Threads over parts of the data, with BLAS held at one thread meanwhile.

The products here are too thin for BLAS to share out well, and its idle threads spin on the cores
that ours need. Work is cut by its size alone and summed in a fixed order, so neither scheduling
nor the number of threads changes a bit of the result.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, reduce
from itertools import pairwise
from operator import add
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Part = TypeVar("Part")
Result = TypeVar("Result")

MOST_SHARES = 16


def thread_count() -> int:
    """The usable cores, capped by `OMP_NUM_THREADS`, which joblib and Dask set in workers."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(cap))) if cap.isdigit() else cores or 1


def even_slices(length: int, parts: int) -> list[slice]:
    """At most `parts` consecutive slices, of nearly equal size, that cover `length` items."""
    parts = max(1, min(parts, length))
    return [slice(*ends) for ends in pairwise(length * part // parts for part in range(parts + 1))]


def in_parallel(function: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """`function` of each part, in order. The caller's thread takes the first share."""
    if len(parts) <= 1 or getattr(_local, "in_pool", False) or thread_count() == 1:
        return [function(part) for part in parts]

    def work(share: slice) -> list[Result]:
        return [function(part) for part in parts[share]]

    first, *others = even_slices(len(parts), thread_count())
    with serial_blas():
        futures = [_pool().submit(work, share) for share in others]
        try:
            results = work(first)
        finally:
            wait(futures)
    return results + [result for future in futures for result in future.result()]


def parallel_sum(function: Callable[[Part], Any], parts: Sequence[Part]) -> Any:
    """The sum of `function` over the parts, without holding every term at once."""
    shares = even_slices(len(parts), MOST_SHARES)
    return reduce(add, in_parallel(lambda share: reduce(add, map(function, parts[share])), shares))


class _BlasLimit:
    """One limit for all callers: the first in sets it, and the last out restores the setting."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.limiter: Any = None


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS at one thread. Safe to nest, and to enter from several threads."""
    with _limit.lock:
        if _limit.holders == 0:
            _limit.limiter = _blas().limit(limits=1)
        _limit.holders += 1
    try:
        yield
    finally:
        with _limit.lock:
            _limit.holders -= 1
            if _limit.holders == 0:
                _limit.limiter.restore_original_limits()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(
        os.cpu_count(), "pymanopt-tucker", initializer=lambda: setattr(_local, "in_pool", True)
    )


def _forget_threads() -> None:
    """A forked child inherits the pool and the lock, but not the threads behind them."""
    _pool.cache_clear()
    _limit.lock = threading.Lock()


_local = threading.local()
_limit = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
