"""Threads over parts of the data, with BLAS held at one thread meanwhile.

The products here are too thin for BLAS to share out well, and its idle threads spin on the cores
that ours need. Work is cut by its size alone and summed in a fixed order, so neither scheduling
nor the number of threads changes a bit of the result.
"""

import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, wait
from functools import cache, partial, reduce
from itertools import pairwise
from operator import add
from typing import Any, TypeVar

from .blas import serial_blas
from .cgroups import cpu_limit

Part = TypeVar("Part")
Result = TypeVar("Result")

MOST_SHARES = 16  # of a sum; it is fixed, so that the order of the terms is too
_ITEMS_PER_CHUNK = 2**16


def thread_count() -> int:
    """The usable cores, within the CPU quota and `OMP_NUM_THREADS`, which joblib and Dask set."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get("OMP_NUM_THREADS", "")
    requested = int(cap) if cap.isdigit() else math.inf
    return max(1, math.ceil(min(cores or 1, cpu_limit(), requested)))


def even_slices(length: int, parts: int) -> list[slice]:
    """At most `parts` consecutive slices, of nearly equal size, that cover `length` items."""
    parts = max(1, min(parts, length))
    return [slice(*ends) for ends in pairwise(length * part // parts for part in range(parts + 1))]


def chunks(length: int) -> list[slice]:
    """Slices of a long vector, whose temporaries stay in the cache."""
    return even_slices(length, length // _ITEMS_PER_CHUNK)


def in_parallel(function: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """`function` of each part, in order.

    The caller's thread takes the first share. A call from one of the pool's threads does all its
    work there, since waiting for the pool from inside could deadlock.
    """
    if len(parts) <= 1 or getattr(_local, "in_pool", False) or thread_count() == 1:
        return [function(part) for part in parts]

    def work(share: slice) -> list[Result]:
        return [function(part) for part in parts[share]]

    first, *others = even_slices(len(parts), thread_count())
    with serial_blas():
        futures = [_start(partial(work, share)) for share in others]
        try:
            results = work(first)
        finally:
            wait(futures)
    return results + [result for future in futures for result in future.result()]


def parallel_sum(function: Callable[[Part], Any], parts: Sequence[Part]) -> Any:
    """The sum of `function` over the parts, without holding every term at once."""
    shares = even_slices(len(parts), MOST_SHARES)
    return reduce(add, in_parallel(lambda share: reduce(add, map(function, parts[share])), shares))


def _start(work: Callable[[], Result]) -> Future[Result]:
    """Give work to the pool, or do it here if the interpreter is ending or has no thread left.

    Work that the pool refuses may still be in its queue, so whoever comes to it first claims it.
    """
    future: Future[Result] = Future()
    unclaimed = threading.Lock()

    def run() -> None:
        if unclaimed.acquire(blocking=False):
            try:
                with serial_blas():  # some libraries are limited thread by thread
                    result = work()
            except BaseException as error:
                future.set_exception(error)
            else:
                future.set_result(result)

    try:
        _pool().submit(run)
    except RuntimeError:
        run()
    return future


@cache
def _pool() -> Executor:
    from concurrent.futures import ThreadPoolExecutor  # which fails once the main thread has ended

    return ThreadPoolExecutor(
        os.cpu_count(), "pymanopt-tucker", initializer=lambda: setattr(_local, "in_pool", True)
    )


_local = threading.local()
if hasattr(os, "register_at_fork"):  # a child inherits the pool, but not the threads behind it
    os.register_at_fork(after_in_child=_pool.cache_clear)
