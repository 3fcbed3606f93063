"""The times of TensorLy and pyttb, each at the fastest settings that we found.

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
from tensorly.decomposition import tucker
from tensorly.regression import cp_regression, tucker_regression
from workloads import ACCURACY, Array, Shape, Workload, timed

import pymanopt_tucker as pt

PATIENCE = 60  # seconds for one start of a regressor, which can stall

# For each kind of regressor: its module, its class, and the function that expands its weights.
REGRESSORS = {
    "Tucker": (tucker_regression, tucker_regression.TuckerRegressor, "tucker_to_tensor"),
    "CP": (cp_regression, cp_regression.CPRegressor, "cp_to_tensor"),
}


def tensorly_regression(workload: Workload, kind: str, rank: Any) -> float:
    """Return the best time of three random starts, with no ridge to keep it from the truth."""
    best = np.inf
    for seed in range(3):
        best = min(best, _regressor_seconds(workload, kind, rank, seed, min(best, PATIENCE)))
    if np.isinf(best):
        raise RuntimeError(f"TensorLy's {kind} regressor did not reach the accuracy.")
    return best


def _regressor_seconds(workload: Workload, kind: str, rank: Any, seed: int, limit: float) -> float:
    """Return the time to the first accurate iterate, or infinity if `limit` comes first."""
    module, regressor, expansion = REGRESSORS[kind]
    seconds, start = np.inf, time.perf_counter()

    def watch(parts: Any) -> Array:
        """The regressor has no callback, but it expands its weights once an iteration."""
        nonlocal seconds
        elapsed, weights = time.perf_counter() - start, getattr(tensorly, expansion)(parts)
        if workload.error(weights) <= ACCURACY:
            seconds = elapsed
        if elapsed >= min(seconds, limit):
            raise StopIteration
        return weights

    model = regressor(rank, tol=-1, reg_W=0, n_iter_max=1000, random_state=seed, verbose=0)
    with mock.patch.object(module, expansion, watch), suppress(StopIteration):
        model.fit(workload.data, workload.observations)
    return seconds


def tensorly_completion(workload: Workload) -> float:
    """Return the time of its faster start, with the fewest iterations that reach the accuracy."""
    mask = np.zeros(workload.truth.shape)
    array = mask.astype(workload.observations.dtype)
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


def pyttb_decomposition(tensor: Any, rank: int) -> tuple[float, pt.TuckerTensor, float]:
    """Return the time, result and misfit of `tucker_als` from its faster start, the random one."""
    if isinstance(tensor, np.ndarray):
        tensor = pyttb.tensor(np.asfortranarray(tensor), copy=False)
    np.random.seed(0)  # noqa: NPY002 (pyttb draws from the global state)
    with redirect_stdout(None):  # version 1.8.2 fails with printitn=0
        seconds, (result, _, outcome) = timed(lambda: pyttb.tucker_als(tensor, rank))
    return seconds, pt.TuckerTensor(result.core.data, *result.factor_matrices), 1 - outcome["fit"]
