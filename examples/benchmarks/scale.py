"""Where a fast method can still disappoint: large or awkward problems, memory, and first use."""

import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import workloads
from workloads import Row, Shape, digits, sides, timed

LARGE_HEADINGS = ["completion", "entries", "seconds", "evaluations", "peak GB"]
HUGE_HEADINGS = ["the largest completion", *LARGE_HEADINGS[1:]]
COMPLEX_HEADINGS = ["completion of 1,000,000 entries", "real", "complex", "ratio"]
OVERHEAD_HEADINGS = ["overhead", "measured"]

_TIMED_SCRIPT = """
import time
{setup}
start = time.perf_counter()
{work}
print(time.perf_counter() - start)
"""


def large_rows() -> Iterator[Row]:
    yield large_completion((300,) * 3, 4, 10**6)
    yield large_completion((300,) * 3, 4, 10**6, skew=3)
    yield large_completion((10_000, 200, 10), 4, 10**6)
    yield large_completion((40,) * 5, 4, 10**6)
    yield large_completion((1000,) * 3, 5, 10**6)
    yield large_completion((10_000,) * 3, 5, 10**7)


def huge_rows() -> Iterator[Row]:
    yield large_completion((30_000,) * 3, 5, 10**8)


def complex_rows() -> Iterator[Row]:
    yield in_both_fields((300,) * 3, 4)
    yield in_both_fields((1000,) * 3, 5)
    yield in_both_fields((40,) * 5, 4)


def in_both_fields(shape: Shape, rank: int, count: int = 10**6) -> Row:
    real = workloads.completion(shape, rank, count).seconds()
    ours = workloads.completion(shape, rank, count, is_complex=True).seconds()
    return [f"{sides(shape)}, rank {rank}", digits(real), digits(ours), f"{digits(ours / real)}×"]


def overhead_rows() -> Iterator[Row]:
    yield from first_use()
    yield from regression_overheads()
    yield completion_memory()


def large_completion(shape: Shape, rank: int, count: int, skew: float = 1) -> Row:
    # A process of its own, so that the peak of its memory is this row's.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        ours, evaluation, peak = process.submit(_measured, shape, rank, count, skew).result()
    problem = f"{sides(shape)}, rank {rank}" + (", sampled unevenly" if skew > 1 else "")
    gigabytes = digits(peak / 1e9) if peak else ""
    return [problem, f"{count:,}", digits(ours), digits(ours / evaluation), gigabytes]


def _measured(shape: Shape, rank: int, count: int, skew: float) -> tuple[float, float, int]:
    """Return the seconds of a completion and of an evaluation, and the peak of the memory."""
    workload = workloads.completion(shape, rank, count, skew=skew)
    evaluation = timed(lambda: workloads.numpy_entries(workload.truth, workload.data))[0]
    return workload.seconds(), evaluation, _peak_memory()


def _peak_memory() -> int:
    """Return the most bytes that this process has held, or 0 where the system is not Linux."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text() if status.exists() else "")
    return 1024 * int(found[1]) if found else 0


def first_use() -> Iterator[Row]:
    def completing(size: int, count: int) -> str:
        setup = f"import workloads; work = workloads.completion(({size},) * 3, 3, {count})"
        return digits(_in_new_process(setup, "work.solve()", cache))

    def importing(module: str) -> str:
        return digits(min(_in_new_process("", f"import {module}", cache) for _ in range(3)))

    with tempfile.TemporaryDirectory() as cache:
        ours, theirs = importing("pymanopt_tucker"), importing("pymanopt")
        yield ["the import", f"{ours} s, of which Pymanopt's own takes {theirs} s"]
        yield ["a first completion of 20,000 entries", f"{completing(50, 20_000)} s"]
        cold, warm = completing(200, 200_000), completing(200, 200_000)
        measured = f"{cold} s with the compilation, and {warm} s in the next process"
        yield ["a first completion of 200,000 entries", measured]


def _in_new_process(setup: str, work: str, cache: str) -> float:
    """Return the seconds that `work` takes, with Numba's cache in the given folder."""
    printed = subprocess.check_output(
        [sys.executable, "-c", _TIMED_SCRIPT.format(setup=setup, work=work)],
        cwd=Path(__file__).parent,
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
    )
    return float(printed)


def regression_overheads(shape: Shape = (30, 30, 30), count: int = 2464) -> Iterator[Row]:
    workload = workloads.regression(shape, 3, count)
    matrix, vector = workload.data.reshape(count, -1), workload.truth.to_dense().ravel()
    products = workload.seconds() / timed(lambda: matrix @ vector, repeats=20)[0]
    problem = f"regression on {sides(shape)}"
    yield [f"the time of {problem}", f"{digits(products)} products of the covariates with a vector"]
    share = _peak_allocation(workload) / workload.data.nbytes
    yield [f"the memory added by {problem}", f"{digits(100 * share)}% of the covariates' size"]


def completion_memory(shape: Shape = (300, 300, 300), count: int = 10**6) -> Row:
    size = _peak_allocation(workloads.completion(shape, 5, count)) / count
    return [
        f"the memory added by completion of {count:,} entries",
        f"{digits(size)} bytes an entry",
    ]


def _peak_allocation(workload: workloads.Workload) -> int:
    workload.solve()  # so that loading Numba is not counted
    tracemalloc.start()
    try:
        workload.solve()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
