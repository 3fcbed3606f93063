"""The times of other libraries and optimizers, each at the fastest settings that we found.

A rival is given its data in the form that it prefers, outside the clock. On a noiseless problem it
stops at the first iterate that is accurate enough, which it could not know without the truth.
"""

import time
from bisect import bisect_left
from contextlib import redirect_stdout, suppress
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pyttb
import tensorly
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from tensorly.decomposition import tucker
from tensorly.regression import tucker_regression
from workloads import ACCURACY, Array, Shape, Workload, timed

import pymanopt_tucker as pt


def tensorly_regression(workload: Workload) -> float:
    """The best of three random starts, without the ridge that would keep it from the truth."""
    best = np.inf
    for seed in range(3):
        best = min(best, _regressor_seconds(workload, seed, limit=best))
    return best


def _regressor_seconds(workload: Workload, seed: int, limit: float) -> float:
    seconds, start = np.inf, time.perf_counter()

    def watch(parts: Any) -> Array:
        """The regressor has no callback, but it expands its weights once an iteration."""
        nonlocal seconds
        elapsed, weights = time.perf_counter() - start, tensorly.tucker_to_tensor(parts)
        if workload.error(weights) <= ACCURACY:
            seconds = elapsed
        if elapsed >= min(seconds, limit):
            raise StopIteration
        return weights

    regressor = tucker_regression.TuckerRegressor(
        workload.truth.rank, tol=-1, reg_W=0, random_state=seed, verbose=0
    )
    with mock.patch.object(tucker_regression, "tucker_to_tensor", watch), suppress(StopIteration):
        regressor.fit(workload.data, workload.observations)
    return seconds


def tensorly_completion(workload: Workload) -> float:
    """The faster of its two starts, with the fewest iterations that reach the accuracy."""
    array, mask = np.zeros(workload.truth.shape), np.zeros(workload.truth.shape)
    array[tuple(workload.data.T)], mask[tuple(workload.data.T)] = workload.observations, 1

    def seconds(start: str) -> float:
        run = partial(masked_tucker, array, mask, workload.truth.rank, start=start)

        def suffices(iterations: int) -> bool:
            return workload.error(run(iterations)) <= ACCURACY

        enough = next((count for count in (250, 1000, 4000) if suffices(count)), None)
        if enough is None:
            return np.inf
        return timed(partial(run, bisect_left(range(enough), True, lo=1, key=suffices)))[0]

    return min(map(seconds, ("svd", "random")))


def masked_tucker(
    array: Array, mask: Array, rank: Shape, iterations: int, start: str = "svd"
) -> Any:
    return tucker(array, rank, mask=mask, n_iter_max=iterations, tol=0, init=start, random_state=0)


def pyttb_decomposition(array: Array, rank: int) -> tuple[float, pt.TuckerTensor]:
    """`tucker_als` from its faster start, the random one."""
    tensor = pyttb.tensor(np.asfortranarray(array), copy=False)
    np.random.seed(0)  # noqa: NPY002 (pyttb draws from the global state)
    with redirect_stdout(None):  # version 1.8.2 fails with printitn=0
        seconds, (result, *_) = timed(lambda: pyttb.tucker_als(tensor, rank))
    return seconds, pt.TuckerTensor(result.core.data, *result.factor_matrices)


def optimizer_seconds(workload: Workload, error: float) -> dict[str, float]:
    """The time until each optimizer reaches an error, on the same problem, kernels and start."""
    setup, start = timed(lambda: workload.problem().spectral_start())
    problem = workload.problem()
    gradient = problem.manifold.norm(start, problem.riemannian_gradient(start))
    limits = {"min_gradient_norm": 1e-3 * error * gradient, "min_step_size": 0}
    optimizers = {
        "RGN": pt.RiemannianGaussNewton(),
        "TR": TrustRegions(**limits),
        "CG": ConjugateGradient(**limits),
    }
    comparisons = [
        pt.compare(problem, optimizers, initial_point=start, truth=workload.truth) for _ in range(3)
    ]
    return {name: setup + min(c[name].time_to(error) for c in comparisons) for name in optimizers}
