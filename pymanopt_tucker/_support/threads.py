"""Threads over parts of the data, with BLAS held at one thread meanwhile.

The products here are too thin for BLAS to share out well, and its idle threads spin on the cores
that ours need. Work is cut by its size alone and summed in a fixed order, so neither scheduling
nor the number of threads changes a bit of the result.
"""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, reduce
from itertools import pairwise
from operator import add
from typing import TypeVar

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
    """Return `function` of each part, in order.

    The caller works on the first share, and then on each share that the pool has not begun. So it
    never waits for a thread to come free, which could deadlock: the pool's threads may themselves
    be in this function, or be waiting for a lock that the caller holds. Before Python 3.12, every
    `cached_property` has such a lock.
    """
    if len(parts) <= 1 or (threads := thread_count()) == 1:
        return [function(part) for part in parts]

    def work(share: slice) -> list[Result]:
        with serial_blas():  # some libraries are limited thread by thread
            return [function(part) for part in parts[share]]

    first, *others = even_slices(len(parts), threads)
    pool = _pool(threads - 1, os.getpid())
    with serial_blas():
        futures = [pool.submit(work, share) for share in others]
        try:
            results = work(first)
            for share, future in zip(others, futures):
                results += work(share) if future.cancel() else future.result()
        finally:
            wait([future for future in futures if not future.cancel()])
    return results


def parallel_sum(function: Callable[[Part], Result], parts: Sequence[Part]) -> Result:
    """The sum of `function` over the parts, without holding every term at once."""
    shares = even_slices(len(parts), MOST_SHARES)
    return reduce(add, in_parallel(lambda share: reduce(add, map(function, parts[share])), shares))


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Return the pool of a process. A forked child needs its own, as it inherits no threads."""
    return ThreadPoolExecutor(size, "pymanopt-tucker")
