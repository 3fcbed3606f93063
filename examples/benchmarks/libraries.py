"""With the rank known, beside TensorLy and pyttb."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyttb
import rivals
import workloads
from workloads import Row, Shape, Workload, digits, sides, timed

import pymanopt_tucker as pt

HEADINGS = ["problem", "seconds", "rival", "its seconds", "lead"]
SAME_ERROR = 1.01  # a decomposition's error may be this multiple of the rival's


def rows() -> Iterator[Row]:
    yield regression()
    yield matrix_responses()
    yield completion()
    yield completion(is_complex=True)
    yield decomposition()
    yield decomposition(noise=5.3)  # which leaves an error of 0.1
    yield sparse_decomposition()


def regression(shape: Shape = (30, 30, 30), count: int = 2464) -> Row:
    workload = workloads.regression(shape, 3, count)
    theirs = rivals.tensorly_regression(workload, "Tucker", workload.truth.rank)
    problem = f"regression, {sides(shape)}, rank 3, {count:,} samples"
    return _row(problem, workload.seconds(), "TensorLy's `TuckerRegressor`", theirs)


def matrix_responses(size: int = 15, count: int = 400) -> Row:
    """With a diagonal core the CP rank is the Tucker rank, so both models hold the truth."""
    rng, core = np.random.default_rng(0), np.zeros((3,) * 4)
    np.fill_diagonal(core, 1)
    truth = pt.TuckerTensor(core, *rng.standard_normal((4, size, 3)))
    covariates = rng.standard_normal((count, size, size))
    responses = np.tensordot(covariates, truth.to_dense(), 2)
    design_of = partial(pt.TensorResponseDesign, response_shape=(size, size))
    workload = Workload(truth, covariates, responses, design_of)
    theirs = rivals.tensorly_regression(workload, "CP", 3)
    problem = f"{size} × {size} responses on {size} × {size} covariates, rank 3, {count} samples"
    return _row(problem, workload.seconds(), "TensorLy's `CPRegressor`", theirs)


def completion(shape: Shape = (50, 50, 50), count: int = 20_000, is_complex: bool = False) -> Row:
    workload = workloads.completion(shape, 3, count, is_complex=is_complex)
    problem = "complex " * is_complex + f"completion, {sides(shape)}, rank 3, {count:,} entries"
    theirs = rivals.tensorly_completion(workload)
    return _row(problem, workload.seconds(), "TensorLy's `tucker`", theirs)


def decomposition(shape: Shape = (300, 300, 300), rank: int = 10, noise: float = 1) -> Row:
    problem, truth = pt.planted("svd", shape, rank, condition=2, noise=noise, rng=0)
    array = np.array(problem.observations).reshape(shape)
    ours, fit = timed(lambda: pt.decompose(array, rank))
    theirs, estimate, _ = rivals.pyttb_decomposition(array, rank)
    _require_as_accurate(truth.distance(fit.tensor), truth.distance(estimate))
    work = f"`decompose`, {sides(shape)}, rank {rank}, noise {noise:g} × the signal"
    return _row(work, ours, "pyttb's `tucker_als`", theirs)


def sparse_decomposition(size: int = 1000, count: int = 10**6, rank: int = 5) -> Row:
    tensor = _counts(size, count, rank)
    ours, fit = timed(lambda: pt.decompose(tensor, rank))
    theirs, _, misfit = rivals.pyttb_decomposition(tensor, rank)
    _require_as_accurate(fit.error, misfit)
    work = f"`decompose`, sparse {sides(tensor.shape)}, rank {rank}, {count:,} counts"
    return _row(work, ours, "pyttb's `tucker_als`", theirs)


def _counts(size: int, count: int, rank: int) -> pyttb.sptensor:
    """Events from `rank` topics, each on few slices of each mode, until `count` cells hold one."""
    rng, shape = np.random.default_rng(0), (size,) * 3
    topics = [
        [rng.choice(size, 2 * count, p=rng.dirichlet(np.full(size, 0.1))) for _ in shape]
        for _ in range(rank)
    ]
    events = np.transpose([np.ravel_multi_index(topic, shape) for topic in topics]).ravel()
    firsts = np.sort(np.unique(events, return_index=True)[1])
    cells, counts = np.unique(events[: firsts[count - 1] + 1], return_counts=True)
    return pyttb.sptensor(
        np.transpose(np.unravel_index(cells, shape)), 1.0 * counts[:, None], shape
    )


def _require_as_accurate(ours: float, theirs: float) -> None:
    if not ours <= SAME_ERROR * theirs:
        raise RuntimeError(f"Our error is {ours:.4g} and the rival's {theirs:.4g}: no fair race.")


def _row(problem: str, ours: float, rival: str, theirs: float) -> Row:
    return [problem, digits(ours), rival, digits(theirs), f"{digits(theirs / ours)}×"]
