"""The default calls, beside what a user would run instead: the time and the error of each.

Errors are on data that neither side saw. docs/accuracy.md credits the real data.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import imputers
import numpy as np
import pandas as pd
import real_data
import rivals
import workloads
from real_data import Task
from sklearn.datasets import load_digits
from sklearn.impute import IterativeImputer
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from sklearn.metrics import log_loss
from tensorly import datasets, tucker_to_tensor
from workloads import ACCURACY, Array, Row, Shape, digits, sides, timed

import pymanopt_tucker as pt
from pymanopt_tucker.sklearn import TuckerClassifier, TuckerRegressor

HEADINGS = ["call and data", "seconds", "error", "instead", "its seconds", "its error"]
STRENGTHS = np.logspace(-2, 4, 13)  # of the ridge, which scikit-learn's models cross-validate


def rows() -> Iterator[Row]:
    for measure in (exact, image, table, series, picture, denoising, regression, classification):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="sklearn")  # of its own future defaults
            row = measure()
        yield row


def exact(shape: Shape = (50, 50, 50), count: int = 20_000) -> Row:
    workload = workloads.completion(shape, 3, count)
    holes = np.full(shape, np.nan)
    holes[tuple(workload.data.T)] = workload.observations
    seconds, fit = timed(lambda: pt.complete(holes, rng=0))
    ours, theirs = (seconds, workload.error(fit.tensor)), (rivals.tensorly_completion(workload), 0)
    data = f"`complete`, {count:,} exact entries of {sides(shape)}, rank 3"
    return _row(data, ours, "TensorLy, told the rank", theirs)


def image() -> Row:
    def by_tensorly(holes: Array) -> Array:
        filled = np.where(np.isnan(holes), np.nanmean(holes), holes)  # far better than zeros
        mask = np.isfinite(holes).astype(float)
        return tucker_to_tensor(rivals.masked_tucker(filled, mask, (30, 30, 6), 200))

    pines, rival = datasets.load_indian_pines().tensor, "TensorLy at rank (30, 30, 6)"
    return _completion("10% of Indian Pines", pines, Task(0.1), rival, by_tensorly)


def table() -> Row:
    def by_regressions(holes: Array) -> Array:
        matrix = holes.reshape(len(holes), -1)
        return IterativeImputer(random_state=0).fit_transform(matrix).reshape(holes.shape)

    serology = datasets.load_covid19_serology().tensor
    return _completion("70% of serology", serology, Task(0.7), "`IterativeImputer`", by_regressions)


def series() -> Row:
    def by_lines(holes: Array) -> Array:
        return pd.DataFrame(holes).interpolate(limit_direction="both").to_numpy()

    rival = "`DataFrame.interpolate`"
    return _completion("50% of the daily births", real_data.births(), Task(0.5), rival, by_lines)


def picture() -> Row:
    def by_inpainting(holes: Array) -> Array:
        return next(imputers.biharmonic(holes))

    cat, rival = real_data.ARRAYS["cat"].load(), "biharmonic inpainting"
    return _completion("50% of the cat's pixels", cat, Task(0.5, 2), rival, by_inpainting)


def _completion(data: str, array: Any, task: Task, rival: str, fill: Callable[..., Array]) -> Row:
    array = np.asarray(array, dtype=float)
    holes = task.holes_in(array, seed=0)

    def outcome(method: Callable[[Array], Array]) -> tuple[float, float]:
        seconds, filled = timed(lambda: method(holes))
        return seconds, real_data.error_of(filled, holes, array)

    ours = outcome(lambda holes: pt.complete(holes, rng=0).fill(holes))
    return _row(f"`complete`, {data}, {sides(array.shape)}", ours, rival, outcome(fill))


def denoising(shape: Shape = (200, 200, 200), rank: int = 10) -> Row:
    problem, truth = pt.planted("svd", shape, rank, condition=2, noise=1, rng=0)
    array = np.array(problem.observations).reshape(shape)
    seconds, fit = timed(lambda: pt.decompose(array, rng=0))
    their_seconds, estimate, _ = rivals.pyttb_decomposition(array, rank)
    ours = seconds, truth.distance(fit.tensor) / truth.norm()
    theirs = their_seconds, truth.distance(estimate) / truth.norm()
    data = f"`decompose`, noisy {sides(shape)}, rank {rank}"
    return _row(data, ours, "pyttb, told the rank", theirs)


def regression(shape: Shape = (10, 9, 8), count: int = 400) -> Row:
    """The error is that of the coefficients, and the noise is 0.3 of the signal."""
    workload = workloads.regression(shape, 2, count)
    arrays, clean = workload.data, workload.observations
    values = np.random.default_rng(1).normal(clean, 0.3 * clean.std())

    def outcome(model: Any, samples: Array) -> tuple[float, float]:
        seconds, fitted = timed(lambda: model.fit(samples, values))
        return seconds, workload.error(fitted.coef_.reshape(shape))

    ours = outcome(TuckerRegressor(random_state=0), arrays)
    theirs = outcome(RidgeCV(STRENGTHS), arrays.reshape(count, -1))
    data = f"`TuckerRegressor`, {count} noisy samples of {sides(shape)}, rank 2"
    return _row(data, ours, "`RidgeCV`", theirs)


def classification() -> Row:
    """The error is the log loss on the two thirds of the digits that are left out."""
    data = load_digits()
    is_fitted = np.arange(len(data.target)) % 3 == 0

    def outcome(model: Any, samples: Array) -> tuple[float, float]:
        seconds, fitted = timed(lambda: model.fit(samples[is_fitted], data.target[is_fitted]))
        return seconds, log_loss(data.target[~is_fitted], fitted.predict_proba(samples[~is_fitted]))

    ours = outcome(TuckerClassifier(random_state=0), data.images)
    logistic = LogisticRegressionCV(Cs=1 / STRENGTHS, scoring="neg_log_loss", max_iter=1000)
    theirs = outcome(logistic, data.data - data.data[is_fitted].mean(axis=0))
    task = f"`TuckerClassifier`, {is_fitted.sum()} digits of 8 × 8"
    return _row(task, ours, "`LogisticRegressionCV`", theirs)


def _row(data: str, ours: tuple[float, float], rival: str, theirs: tuple[float, float]) -> Row:
    def cells(seconds: float, error: float) -> list[str]:
        if error <= ACCURACY:
            return [digits(seconds), "exact"]
        return [digits(seconds), digits(error) if error > 1e-4 else f"{error:.0e}"]

    return [data, *cells(*ours), rival, *cells(*theirs)]
