"""Regression on a file more than twice as large as the memory that the process may allocate.

The cap is Linux's RLIMIT_DATA: all that the process allocates, Python and its libraries included.
It leaves out the system's cache of the file, which the system gives up whenever memory is short.
"""

import os

# Each thread reserves tens of MB, so their number is fixed before NumPy starts them.
os.environ.update(OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="1")

import argparse
import resource
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import pymanopt_tucker as pt


@contextmanager
def new_file(directory: Path, kind: str, shape: tuple[int, ...]) -> Iterator[Any]:
    if kind == "npy":
        yield np.lib.format.open_memmap(directory / "x.npy", "w+", np.float32, shape)
    else:
        import h5py

        with h5py.File(directory / "x.h5", "w") as file:
            yield file.create_dataset("x", shape, np.float32)


def simulate(covariates: Any, truth: np.ndarray) -> np.ndarray:
    """Fill the file a few rows at a time, and return responses with 1% of noise."""
    rng = np.random.default_rng(0)
    count, height = len(covariates), max(1, 2**20 // truth.size)
    responses = 0.01 * np.linalg.norm(truth) * rng.standard_normal(count)
    for start in range(0, count, height):
        rows = rng.random((min(height, count - start), *truth.shape), np.float32)
        covariates[start : start + height] = rows = (rows - 0.5) * 12**0.5  # of variance 1
        responses[start : start + height] += np.tensordot(rows, truth, truth.ndim)
    return responses


def loads_whole(covariates: Any) -> bool:
    try:
        np.array(covariates)
    except MemoryError:
        return False
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=int, default=1000, help="in MB")
    parser.add_argument("--size", type=int, default=50, help="of each of the three modes")
    parser.add_argument("--rank", type=int, default=3)
    parser.add_argument("--format", choices=["npy", "hdf5"], default="npy")
    parser.add_argument("--directory", help="on a disk, for the temporary file")
    options = parser.parse_args()

    cap, shape = options.cap * 10**6, (options.size,) * 3
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    manifold = pt.FixedRankTucker(shape, options.rank, rng=0)
    truth = manifold.random_point()
    count = int(2.1 * cap / (4 * options.size**3))
    with (
        tempfile.TemporaryDirectory(dir=options.directory) as directory,
        new_file(Path(directory), options.format, (count, *shape)) as covariates,
    ):
        size = covariates.nbytes
        print(f"Writing {count} arrays of shape {shape}: {size / 1e6:.0f} MB,", end=" ")
        print(f"{size / cap:.1f} times the cap of {options.cap} MB", flush=True)
        responses = simulate(covariates, truth.to_dense())
        print("Loading it whole", "works" if loads_whole(covariates) else "fails", flush=True)

        start = time.perf_counter()
        problem = pt.EstimationProblem(manifold, pt.DenseDesign(covariates), responses)
        result = pt.RiemannianGaussNewton(verbosity=0).run(problem)
        seconds = time.perf_counter() - start
    print(f"{result.iterations} steps in {seconds:.1f} s. {result.stopping_criterion}")
    print(f"relative error {result.point.distance(truth) / truth.norm():.2g}")


if __name__ == "__main__":
    main()
