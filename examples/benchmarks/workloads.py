"""What the speed benchmarks share: the clock, the format of a figure, and raw planted data.

`planted` gives a finished problem. A comparison with another library has to start from the raw
arrays instead, and so a `Workload` keeps those.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pymanopt_tucker as pt

Array = NDArray[Any]
Shape = tuple[int, ...]
Row = list[str]

ACCURACY = 1e-10
LONG_RUN = 10  # seconds, beyond which a run is not repeated
PATIENCE = 3  # seconds, after which no third or later run starts


@dataclass
class Workload:
    """Noiseless measurements of `truth`. `data` is the covariates, the vectors or the indices."""

    truth: pt.TuckerTensor
    data: Any
    observations: Array
    design_of: Callable[[Any], pt.Design]

    def problem(self) -> pt.EstimationProblem:
        manifold = _manifold_class(np.iscomplexobj(self.truth.core))(
            self.truth.shape, self.truth.rank
        )
        return pt.EstimationProblem(manifold, self.design_of(self.data), self.observations)

    def solve(self) -> Any:
        """Go from the raw arrays to the answer, with the defaults."""
        return pt.RiemannianGaussNewton(verbosity=0).run(self.problem())

    def error(self, estimate: Any) -> float:
        return self.truth.distance(estimate) / self.truth.norm()

    def seconds(self) -> float:
        """Return the time of `solve`, which has to reach `ACCURACY`."""
        seconds, result = timed(self.solve)
        if not (error := self.error(result.point)) <= ACCURACY:
            raise RuntimeError(f"The run on {self.truth} ended at a relative error of {error:.1e}.")
        return seconds


def timed(
    work: Callable[[], Any], repeats: int = 5, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Any]:
    """Return the least time of several runs, and the result.

    The first run may include compilation, so it is repeated unless it is very long.
    """
    time.sleep(0.2)  # BLAS's threads spin for a while after earlier work
    times: list[float] = []
    while len(times) < repeats and sum(times) < (LONG_RUN if len(times) == 1 else PATIENCE):
        start = clock()
        result = work()
        times.append(clock() - start)
    return min(times), result


def _manifold_class(is_complex: bool) -> type[pt.FixedRankTucker]:
    return pt.ComplexFixedRankTucker if is_complex else pt.FixedRankTucker


def random_tensor(
    shape: Shape, rank: int, rng: np.random.Generator, is_complex: bool = False
) -> pt.TuckerTensor:
    return _manifold_class(is_complex)(shape, rank, rng=rng).random_point()


def regression(shape: Shape, rank: int, count: int) -> Workload:
    rng = np.random.default_rng(0)
    truth, covariates = random_tensor(shape, rank, rng), rng.standard_normal((count, *shape))
    observations = covariates.reshape(count, -1) @ truth.to_dense().ravel()
    return Workload(truth, covariates, observations, pt.DenseDesign)


def rank_one(shape: Shape, rank: int, count: int) -> Workload:
    rng = np.random.default_rng(0)
    truth = random_tensor(shape, rank, rng)
    vectors = [rng.standard_normal((count, size)) for size in shape]
    projected = pt.TuckerTensor(truth.core, *map(np.matmul, vectors, truth.factors))
    diagonal = np.tile(np.arange(count)[:, None], len(shape))
    return Workload(truth, vectors, numpy_entries(projected, diagonal), pt.RankOneDesign)


def completion(
    shape: Shape, rank: int, count: int, *, skew: float = 1.0, is_complex: bool = False
) -> Workload:
    """Entries drawn with replacement.

    With a `skew` above 1, each mode's low indices are drawn more often: at 3, the first of 300
    slices gets 130 times the entries of the last.
    """
    rng = np.random.default_rng(0)
    truth = random_tensor(shape, rank, rng, is_complex)
    indices = np.empty((count, len(shape)), dtype=np.int64)
    for column, size in zip(indices.T, shape):
        column[:] = size * rng.random(count) ** skew
    values = numpy_entries(truth, indices)
    return Workload(truth, indices, values, lambda indices: pt.EntryDesign(indices, shape))


def numpy_entries(tensor: pt.TuckerTensor, indices: Array) -> Array:
    """The yardstick for completion: entries in plain NumPy, 20,000 at a time."""
    values = np.empty(len(indices), tensor.core.dtype)
    for start in range(0, len(indices), 20_000):
        chunk = indices[start : start + 20_000]
        first, *others = (factor[column] for factor, column in zip(tensor.factors, chunk.T))
        remaining = first @ tensor.core.reshape(tensor.rank[0], -1)
        for rows in others:
            remaining = np.einsum("nrs,nr->ns", remaining.reshape(*rows.shape, -1), rows)
        values[start : start + len(chunk)] = remaining.ravel()
    return values


def digits(value: float) -> str:
    """Return a number with two significant digits, which is all that a timing can bear."""
    return format(Decimal(f"{value:.1e}"), "f")


def sides(shape: Shape) -> str:
    """Return a shape as text, with a power where all its sides are equal."""
    if len(set(shape)) == 1 and 3 <= len(shape) <= 5:
        return f"{shape[0]:,}{'³⁴⁵'[len(shape) - 3]}"
    return " × ".join(f"{size:,}" for size in shape)
