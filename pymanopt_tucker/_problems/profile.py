"""The covariates' coefficients, eliminated rather than optimized (variable projection)."""

import numpy as np

from .._support.arrays import EPSILON, Array
from .covariates import Information
from .objective import Objective

_MOST_STEPS = 200
_VANISHING = 1e-9  # a mean curvature: that of probabilities or rates which are all but zero


def best_coordinates(objective: Objective, measurements: Array, near: Array | None = None) -> Array:
    """Those that minimize the loss beside the given measurements, perhaps from a guess.

    Newton's method, in a trust region that is a box in the eigenvectors, so that a direction
    without curvature does not hold up the others.
    """
    covariates, loss = objective.covariates, objective.loss
    assert covariates is not None
    gaps = loss.start_values(objective.observations) - measurements
    if loss.is_quadratic:
        return objective.information.regression(gaps)
    coordinates = objective.information.regression(gaps) if near is None else near
    predictions = measurements + covariates.offsets(coordinates)
    misfit, radius = objective.misfit(predictions), float(abs(gaps).max()) or 1.0
    for _ in range(_MOST_STEPS if np.isfinite(misfit) else 0):
        slopes = objective.slopes(predictions)
        information = Information(covariates, objective.curvature(predictions))
        descent = -information.to_eigenbasis(covariates.transposed(slopes))
        is_real = abs(descent) > 8 * EPSILON * abs(slopes).sum()
        curvatures = np.maximum(information.values, abs(descent) / radius)
        step = is_real * descent / np.where(is_real, curvatures, 1)
        trial = coordinates + information.from_eigenbasis(step)
        rounding = 4 * EPSILON * (abs(misfit) + abs(slopes) @ abs(predictions))
        if not np.vdot(descent, step) > rounding:
            return trial if np.isfinite(trial).all() else coordinates
        moved = measurements + covariates.offsets(trial)
        if (lower := objective.misfit(moved)) < misfit:
            coordinates, predictions, misfit = trial, moved, lower
            radius = max(radius, 2 * abs(step).max())
        else:
            radius = abs(step).max() / 4
    return coordinates


def with_offsets(objective: Objective, measurements: Array) -> Array:
    """The predictions: the measurements, plus the best that any covariates can add."""
    if objective.covariates is None:
        return measurements
    return measurements + objective.covariates.offsets(best_coordinates(objective, measurements))


def has_unbounded_coefficients(objective: Objective) -> bool:
    """Whether the covariates alone drive some probabilities or rates to zero, at any tensor."""
    covariates, loss = objective.covariates, objective.loss
    if covariates is None or not (loss.has_classes or loss.has_counts):
        return False
    predictions = with_offsets(objective, np.zeros(objective.operator.count))
    values = Information(covariates, objective.curvature(predictions)).values
    unit = max(values.max(), objective.information.values.max())
    # The softmax ignores what all classes share, and an entry without weight has nothing to fit.
    ignored = len(covariates.to_coefficients) * loss.ignores_shifts
    ignored += np.sum(objective.information.inverse_values == 0)
    return bool(np.sum(values < _VANISHING * unit) > ignored)
