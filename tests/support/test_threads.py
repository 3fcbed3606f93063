"""The package's threads leave the process as they found it, and work while it ends."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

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


def settled_blas_threads():
    """The counts once the package has nothing left to restore."""
    for thread in threading.enumerate():
        if thread.name == "pymanopt-tucker-blas":
            thread.join(30)
    return blas_threads()


@pytest.mark.parametrize("limit", [1, 2, 3])
@pytest.mark.parametrize("fits_too", [False, True])
def test_a_limit_that_ends_in_another_threads_block_is_lifted_after_it(
    threaded_blas, limit, fits_too
):
    holder = blas.serial_blas()
    with ThreadPoolExecutor(1) as other:
        other.submit(holder.__enter__).result()
        with threadpool_limits(limit, "blas"):
            with blas.serial_blas() if fits_too else nullcontext():
                other.submit(holder.__exit__, None, None, None).result()
            with blas.serial_blas():
                pass
            assert blas_threads() == {limit}
        assert settled_blas_threads() == threaded_blas


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork here.")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("fits_too", [False, True])
def test_a_child_that_is_forked_during_a_fit_gets_its_threads_back(threaded_blas, fits_too):
    holder = blas.serial_blas()
    with ThreadPoolExecutor(1) as other:
        other.submit(holder.__enter__).result()
        with blas.serial_blas() if fits_too else nullcontext():
            child, during = os.fork(), blas_threads()
        if not child:
            expected = {1} if fits_too else threaded_blas
            os._exit(0 if (during, blas_threads()) == (expected, threaded_blas) else 1)
        other.submit(holder.__exit__, None, None, None).result()
    assert os.waitpid(child, 0)[1] == 0 and blas_threads() == threaded_blas


class PerThreadLibrary(threading.local):
    user_api, internal_api, num_threads = "blas", "mkl", 4

    def set_num_threads(self, count):
        self.num_threads = count


def test_a_library_with_a_limit_per_thread_is_limited_and_restored_in_each(monkeypatch):
    library = PerThreadLibrary()
    monkeypatch.setattr(blas._controller(), "lib_controllers", [library])
    monkeypatch.setattr(blas, "_libraries", blas._libraries.__wrapped__)
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    assert overlap(lambda: library.num_threads) == ([1, 1], [4, 4])
    assert threads.in_parallel(lambda _: library.num_threads, range(2)) == [1, 1]


def test_work_that_the_pool_refuses_is_done_once(monkeypatch):
    queue, done = [], []

    def submit(work):
        queue.append(work)
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_pool", lambda: SimpleNamespace(submit=submit))
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    assert threads.in_parallel(lambda part: done.append(part) or -part, range(4)) == [0, -1, -2, -3]
    (left_in_the_queue,) = queue
    left_in_the_queue()
    assert sorted(done) == [0, 1, 2, 3]


LATE_FITS = """
import atexit, os, threading
os.sched_getaffinity, os.cpu_count = lambda _: {0, 1}, lambda: 2

def work():
    import numpy as np, pymanopt_tucker as pt
    truth = pt.FixedRankTucker((30, 30), 1, rng=0).random_point()
    covariates = np.random.default_rng(0).standard_normal((1500, 30, 30))  # several chunks
    observations = np.tensordot(covariates, truth.to_dense(), 2)
    fit = pt.fit(pt.DenseDesign(hold(covariates)), observations, 1, ridge=0)
    print(fit.tensor.distance(truth) < 1e-8, pt.st_hosvd(hold(covariates[0]), 1).rank == (1, 1))

atexit.register(work)
threading.Thread(target=lambda: (threading.main_thread().join(), work())).start()
"""


@pytest.mark.parametrize(
    "setup",
    [
        "import pymanopt_tucker; hold = lambda array: array",
        "import pymanopt; hold = lambda array: array",
        "import pymanopt_tucker, dask.array as da; hold = lambda array: da.from_array(array, 500)",
    ],
    ids=["NumPy", "imported late", "Dask"],
)
def test_fits_after_the_main_thread_and_at_exit(setup):
    command, environment = [sys.executable, "-c", setup + LATE_FITS], {"OMP_NUM_THREADS": "2"}
    run = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert run.stdout.split() == ["True"] * 4, run.stderr
