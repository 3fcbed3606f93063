"""Gauss-Newton beside L-BFGS and Pymanopt's optimizers, on the same problem, kernels and start.

The real data ships with TensorLy and scikit-learn. docs/accuracy.md credits it.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
import pymanopt
import workloads
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from sklearn.datasets import load_digits
from tensorly import datasets
from workloads import Array, Row, Shape, digits, sides

import pymanopt_tucker as pt

ERROR = 1e-7  # at which a planted problem is solved
CLOSE = 1e-6  # to a minimum, relative to its cost
SAME_MINIMUM = 0.02  # the share of the cost by which a minimum may be worse than the best
PATIENCE = 6  # seconds

LIMITS = {"max_time": PATIENCE, "max_iterations": 10**5, "max_cost_evaluations": 10**7}
OPTIMIZERS = {
    "Gauss-Newton": pt.RiemannianGaussNewton(**LIMITS),
    "trust regions": TrustRegions(**LIMITS),
    "conjugate gradients": ConjugateGradient(**LIMITS),
    "L-BFGS": pt.RiemannianLBFGS(**LIMITS),
}
HEADINGS = ["problem", *OPTIMIZERS, "lead over the fastest"]
OWN_COST_HEADINGS = ["completion by hand, over the built-in time", *OPTIMIZERS]


def rows() -> Iterator[Row]:
    yield planted("regression", (30, 30, 30), 2464)
    yield planted("completion", (50, 50, 50), 20_000)
    for name in REAL_PROBLEMS:
        yield real(name)


def own_cost_rows() -> Iterator[Row]:
    yield own_cost((50,) * 3, 3, 20_000)
    yield own_cost((200,) * 3, 5, 200_000)
    yield own_cost((30,) * 4, 3, 50_000)


def planted(design: str, shape: Shape, count: int, repeats: int = 7) -> Row:
    """Take medians over several problems, as it matters where the last of a few steps lands."""
    make = partial(pt.planted, design, shape, 3, count, condition=2)
    seconds = _median_seconds(make, repeats)
    return _row(f"planted {design}, {sides(shape)}, rank 3", seconds, list(map(digits, seconds)))


def own_cost(shape: Shape, rank: int, count: int, repeats: int = 3) -> Row:
    workload = workloads.completion(shape, rank, count)
    built_in = workload.problem()
    start = built_in.spectral_start()

    @pymanopt.function.autograd(built_in.manifold)
    def cost(*point: Any) -> Any:
        residuals = pt.TuckerTensor(*point).entries(workload.data) - workload.observations
        return anp.sum(residuals**2) / 2

    def seconds(problem: pymanopt.Problem) -> Array:
        return _median_seconds(lambda rng: (problem, workload.truth, start), repeats)

    ratios = seconds(pymanopt.Problem(built_in.manifold, cost)) / seconds(built_in)
    return [f"{sides(shape)}, rank {rank}, {count:,} entries", *(f"{digits(x)}×" for x in ratios)]


def _median_seconds(make: Callable[..., Any], repeats: int) -> Array:
    study = pt.study(make, OPTIMIZERS, repeats=repeats, target=ERROR, rng=0)
    times = [[run.time_to(ERROR) for run in runs.values()] for runs in study.comparisons()]
    medians = np.median(times, axis=0)
    if np.isinf(medians).any():
        raise RuntimeError(f"An optimizer left most problems unsolved.\n{study}")
    return medians


def real(name: str, repeats: int = 3) -> Row:
    """Time each run to its own minimum, if that is a good one. Only quick runs are repeated."""
    problem = REAL_PROBLEMS[name]()
    comparisons = [pt.compare(problem, OPTIMIZERS)]
    if sum(run.result.time for run in comparisons[0].values()) < PATIENCE / 2:
        comparisons += [pt.compare(problem, OPTIMIZERS) for _ in range(repeats - 1)]
    seconds = np.min([_seconds_to_minimum(runs) for runs in comparisons], axis=0)
    cells = []
    for time, run in zip(seconds, comparisons[0].values()):
        miss = f"over {PATIENCE}" if _was_cut_off(run) else "a worse minimum"
        cells.append(digits(time) if np.isfinite(time) else miss)
    return _row(name, seconds, cells)


def _seconds_to_minimum(comparison: Any) -> list[float]:
    """Return each run's time to its own minimum, or to the least if it was cut off, or infinity."""
    least, times = min(run.costs[-1] for run in comparison.values()), []
    for run in comparison.values():
        goal = least if _was_cut_off(run) else run.costs[-1]
        is_close = (run.costs <= goal * (1 + CLOSE)) & (goal <= least * (1 + SAME_MINIMUM))
        times.append(run.times[is_close].min(initial=np.inf))
    return times


def _was_cut_off(run: Any) -> bool:
    return "max time" in run.result.stopping_criterion


def _row(problem: str, seconds: Array, cells: list[str]) -> Row:
    ours, theirs = seconds[0], min(seconds[1:])
    has_ratio = np.isfinite(ours) and np.isfinite(theirs)
    return [problem, *cells, f"{digits(theirs / ours)}×" if has_ratio else ""]


def _completion(array: Array, share: float, rank: Shape, ridge: float) -> pt.EstimationProblem:
    seen = np.isfinite(array) & (np.random.default_rng(0).random(array.shape) < share)
    design = pt.EntryDesign(np.nonzero(seen), array.shape)
    manifold = pt.FixedRankTucker(array.shape, rank)
    return pt.EstimationProblem(manifold, design, array[seen], ridge=ridge * seen.mean())


def _kinetic() -> Array:
    data = datasets.load_kinetic()
    return np.where(data.missing_values_position, np.nan, data.tensor)


def _regression(covariates: Array, targets: Array, rank: Any, **terms: Any) -> pt.EstimationProblem:
    covariates = (covariates - covariates.mean(axis=0)) / covariates.std()
    manifold = pt.FixedRankTucker(covariates.shape[1:], rank)
    return pt.EstimationProblem(manifold, pt.DenseDesign(covariates), targets, **terms)


def _band_from_patches() -> pt.EstimationProblem:
    """One band of a pixel, from 40 others in the 5 × 5 pixels around it."""
    image = np.asarray(datasets.load_indian_pines().tensor, dtype=float)
    rows, columns = np.random.default_rng(0).integers(2, 143, size=(2, 3000))
    patches = [image[i - 2 : i + 3, j - 2 : j + 3, 110:190:2] for i, j in zip(rows, columns)]
    targets = image[rows, columns, 40]
    standardized = (targets - targets.mean()) / targets.std()
    return _regression(np.array(patches), standardized, 3, ridge=1.0)


def _odd_digits() -> pt.EstimationProblem:
    digits = load_digits()
    return _regression(digits.images, digits.target % 2, 3, loss="logistic", ridge=1.0)


REAL_PROBLEMS: dict[str, Callable[[], pt.EstimationProblem]] = {
    "50% of serology, rank (6, 3, 5)": lambda: _completion(
        datasets.load_covid19_serology().tensor, 0.5, (6, 3, 5), 0.05
    ),
    "10% of Kinetic, rank 4": lambda: _completion(_kinetic(), 0.1, (4, 4, 4, 4), 1e-4),
    "10% of Indian Pines, rank (30, 30, 6)": lambda: _completion(
        datasets.load_indian_pines().tensor, 0.1, (30, 30, 6), 1e-3
    ),
    "regression on 5 × 5 × 40 patches of Indian Pines, rank 3": _band_from_patches,
    "logistic regression, odd or even digits, rank 3": _odd_digits,
}
