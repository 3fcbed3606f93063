"""The package's threads leave the process as they found it, and do not deadlock."""

import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pymanopt_tucker._support import blas, threads


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def overlap(count):
    """What `count` gives in two threads that stay alive, of which the first in is the first out."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        holders = {first: blas.serial_blas(), second: blas.serial_blas()}
        for thread, holder in holders.items():
            thread.submit(holder.__enter__).result()
        during = []
        for thread, holder in holders.items():
            during.append(thread.submit(count).result())
            thread.submit(holder.__exit__, None, None, None).result()
        return during, [thread.submit(count).result() for thread in holders]


@pytest.fixture
def threaded_blas():
    """Two threads, set so that any Python thread may change them."""
    limiter = threadpool_limits(2, "blas")
    with threadpool_limits():
        counts = blas_threads()
    if counts != {2}:
        pytest.skip("This BLAS has no threads to set.")
    yield counts
    with limiter:  # which restores the setting as it ends
        pass


def test_the_last_of_overlapping_fits_restores_blas(threaded_blas):
    assert overlap(blas_threads) == ([{1}, {1}], [threaded_blas] * 2)


def test_another_thread_can_limit_blas_after_a_fit(threaded_blas):
    def limited():
        with threadpool_limits(1, "blas"):
            return blas_threads()

    with blas.serial_blas():
        pass
    with ThreadPoolExecutor(1) as other:
        assert other.submit(limited).result() == {1}


def test_a_limit_that_the_user_lifts_during_a_fit_is_not_put_back(threaded_blas):
    holder = blas.serial_blas()
    with ThreadPoolExecutor(1) as other:
        with threadpool_limits(max(threaded_blas) + 1, "blas"):
            other.submit(holder.__enter__).result()
        other.submit(holder.__exit__, None, None, None).result()
    assert blas_threads() == threaded_blas


class PerThreadLibrary(threading.local):
    user_api, internal_api, num_threads = "blas", "mkl", 4

    def set_num_threads(self, count):
        self.num_threads = count


def test_a_library_with_a_limit_per_thread_is_limited_and_restored_in_each(monkeypatch):
    library = PerThreadLibrary()
    monkeypatch.setattr(blas._blas(), "lib_controllers", [library])
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    assert overlap(lambda: library.num_threads) == ([1, 1], [4, 4])
    assert threads.in_parallel(lambda _: library.num_threads, range(2)) == [1, 1]


def test_work_goes_on_while_the_pool_waits_for_a_lock_of_the_caller(monkeypatch):
    """That is the lot of a fold that reads a `cached_property` before Python 3.12."""
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    lock, has_begun = threading.Lock(), threading.Event()

    def fold(index):
        if index == 0:
            has_begun.wait(30)
            inner = threads.in_parallel(abs, [-1, -2, -3])
            lock.release()
            return inner
        has_begun.set()
        return lock.acquire(timeout=30)

    lock.acquire()
    assert threads.in_parallel(fold, range(2)) == [[1, 2, 3], True]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork here.")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_has_threads_of_its_own(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)

    def meet():
        barrier = threading.Barrier(2, timeout=30)
        assert sorted(threads.in_parallel(lambda _: barrier.wait(), range(2))) == [0, 1]

    meet()
    child = multiprocessing.get_context("fork").Process(target=meet)
    child.start()
    child.join()
    assert child.exitcode == 0
