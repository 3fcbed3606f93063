"""The unpenalized intercept, which is eliminated rather than optimized (variable projection)."""

import numpy as np

from .._support.arrays import EPSILON, Array
from .objective import Objective


def best_intercept(objective: Objective, measurements: Array) -> float:
    """The constant that minimizes the loss when added to the measurements.

    Newton's method, kept inside a bracket of the root. Until there is one, its reach doubles.
    """
    loss, observed = objective.loss, objective.observations
    gaps = loss.start_values(observed) - measurements
    intercept, reach = objective.mean(gaps), float(abs(gaps).max())
    low, high = -np.inf, np.inf
    for _ in range(100):
        slope = objective.mean(loss.slope(measurements + intercept, observed))
        curvature = objective.mean(loss.model_curvature(measurements + intercept, observed))
        low, high = (low, intercept) if slope > 0 else (intercept, high)
        step = -slope / max(curvature, abs(slope) / reach) if slope and reach else 0.0
        if min(abs(step), high - low) <= 8 * EPSILON * reach:
            return intercept + step * (abs(step) < high - low)
        if np.isinf(high - low):
            if intercept + step == intercept:
                break
            reach = max(reach, 2 * abs(step))
        intercept = intercept + step if low < intercept + step < high else (low + high) / 2
    return intercept
