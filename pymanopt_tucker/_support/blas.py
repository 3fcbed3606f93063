"""Holding BLAS at one thread, from any number of threads, and giving its setting back.

threadpoolctl limits some libraries in the calling thread alone, and others in the whole process.
The first kind each thread limits and restores for itself. For the second, the first caller in
sets the limit and the last one out restores it.
"""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()  # guards the two below
_holders = 0  # the calls of `serial_blas` that have not ended
_shared_counts: dict[LibController, int] = {}  # what the last of them restores


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS at one thread. It is safe to nest, and to enter from several threads."""
    global _holders, _shared_counts
    with _lock:
        own_counts = _limit(per_thread=True)
        if _holders == 0:
            _shared_counts = _limit(per_thread=False)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            _set(own_counts)
            if _holders == 0:
                _set(_shared_counts)


def _limit(*, per_thread: bool) -> dict[LibController, int]:
    """Set one kind of library to one thread, and return the former counts of those that changed.

    OpenBLAS does not change while another thread is inside its own `threadpool_limits`.
    """
    libraries = [each for each in _blas().lib_controllers if _is_per_thread(each) == per_thread]
    counts = {library: library.num_threads for library in libraries if library.num_threads != 1}
    _set(dict.fromkeys(counts, 1))
    return {library: count for library, count in counts.items() if library.num_threads == 1}


def _set(counts: Mapping[LibController, int]) -> None:
    if not counts:
        return
    # OpenBLAS obeys only the thread that has last set it, until that thread leaves a `with` block
    # of threadpoolctl's. This block limits no library, and only lets the next thread have its turn.
    with _blas().select(user_api=[]).limit():
        for library, count in counts.items():
            library.set_num_threads(count)


def _is_per_thread(library: LibController) -> bool:
    """Whether a limit binds the calling thread alone, by the policy in threadpoolctl's README."""
    kind = library.internal_api
    return kind == "mkl" or (kind == "openblas" and library.threading_layer == "openmp")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
