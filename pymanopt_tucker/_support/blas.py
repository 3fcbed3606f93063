"""Holding BLAS at one thread, from any number of threads, and giving its setting back.

threadpoolctl limits some libraries in the calling thread alone, and others in the whole process.
The first kind each thread limits and restores for itself. For the second, the first caller in
sets the limit and the last one out restores it. Two things can get in the way of that.

- The process forks. The child inherits the limit, but not the threads that would lift it, so it
  lifts the limit itself.
- Another thread opens a `threadpool_limits` block while the limit holds, and closes it later. The
  block then puts back the one thread that it found. So a count that cannot be restored at once
  stays owed, and a background thread restores it as soon as the block has ended.

The second relies on OpenBLAS's obeying only the thread whose block is open, as threadpoolctl
arranges.
"""

import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

Counts = dict[LibController, int]

_SECONDS_BETWEEN_ATTEMPTS = 0.01


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS at one thread. It is safe to nest, and to enter from several threads."""
    holder = threading.get_ident()
    with _shared.lock:
        _shared.acquire(holder)
        own = _limit(per_thread=True)
    try:
        yield
    finally:
        with _shared.lock:
            _restore(own)
            _shared.release(holder)


class _SharedLimit:
    """The limit on the libraries whose setting holds for the whole process.

    Attributes:
        lock: Guards all of this. `acquire` and `release` are called with it held.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._holders: Counter[int] = Counter()  # how many times each thread is inside
        self._former: Counts = {}  # what the present holders have changed
        self._setter: int | None = None  # the first of them
        self._owed: Counts = {}  # what earlier holders could not restore
        self._is_watching = False

    def acquire(self, holder: int) -> None:
        if not self._holders:
            self._setter, self._former = holder, _limit(per_thread=False)
        self._holders[holder] += 1

    def release(self, holder: int) -> None:
        self._holders -= Counter([holder])
        self._lift_if_free()

    def after_fork(self) -> None:
        """Forget the threads that the child does not have. The parent took the lock to fork."""
        survivor = threading.get_ident()
        self._holders = +Counter({survivor: self._holders[survivor]})
        self._is_watching = False
        try:
            self._lift_if_free()
        finally:
            self.lock.release()

    def _lift_if_free(self) -> None:
        if self._holders:
            return
        # Any thread but the setter may be in a block of its own, which would then be overruled.
        is_foreign = self._former and self._setter != threading.get_ident()
        if is_foreign and (helper := _started(self._lift)):
            helper.join()
        else:
            self._lift()
        if self._owed and not self._is_watching:
            self._is_watching = _started(self._watch) is not None

    def _lift(self) -> None:
        self._owed = _restore(self._former) | self._owed
        self._former = {}

    def _watch(self) -> None:
        """Try again and again to restore what is owed."""
        while True:
            time.sleep(_SECONDS_BETWEEN_ATTEMPTS)
            with self.lock:
                if not self._holders:
                    self._owed = _restore(self._owed)
                if not self._owed:
                    self._is_watching = False
                    return


def _started(work: Callable[[], None]) -> threading.Thread | None:
    """A new thread at this work, unless the interpreter is ending or has no thread left."""
    thread = threading.Thread(target=work, name="pymanopt-tucker-blas", daemon=True)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


def _limit(*, per_thread: bool) -> Counts:
    """Set one kind of library to one thread, and return the former counts of those that changed."""
    counts = {library: library.num_threads or 1 for library in _libraries(per_thread)}
    above = {library: count for library, count in counts.items() if count > 1}
    _set(dict.fromkeys(above, 1))
    return {library: count for library, count in above.items() if library.num_threads == 1}


def _restore(former: Counts) -> Counts:
    """Give their counts back to the libraries that are at one thread, and return the others'.

    A library that someone else has set meanwhile keeps that setting.
    """
    limited = {library: count for library, count in former.items() if library.num_threads == 1}
    _set(limited)
    restored = [library for library in limited if library.num_threads != 1]
    return {library: count for library, count in former.items() if library not in restored}


def _set(counts: Counts) -> None:
    for library, count in counts.items():
        library.set_num_threads(count)
    if counts:
        # OpenBLAS obeys only the thread that has just set it, until that thread leaves its
        # outermost `with` block. This one, on no library, ends its turn.
        with _controller().select(user_api=[]).limit():
            pass


@cache
def _libraries(per_thread: bool) -> list[LibController]:
    return [each for each in _controller().lib_controllers if _is_per_thread(each) == per_thread]


def _is_per_thread(library: LibController) -> bool:
    """Whether a limit binds the calling thread alone, by the policy in threadpoolctl's README."""
    kind = library.internal_api
    return kind == "mkl" or (kind == "openblas" and library.threading_layer == "openmp")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_shared = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_shared.lock.acquire,
        after_in_parent=_shared.lock.release,
        after_in_child=_shared.after_fork,
    )
