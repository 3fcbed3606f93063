"""The best coefficients of the scalar covariates, for given measurements of the tensor.

They are found anew at every tensor, so the optimizer never sees them. That is variable projection
(Golub and Pereyra, 1973), or in statistics the profile likelihood. Under the squared loss it is a
linear regression. Under any other it is a small convex problem, solved by Newton's method.
"""

import numpy as np

from .._support.arrays import EPSILON, Array
from .covariates import Information
from .objective import Objective

_MOST_STEPS = 200
_ROUNDINGS = 8  # a slope within this many rounding errors of zero is not followed
_VANISHING = 1e-9  # a mean curvature: that of probabilities or rates which are all but zero


def best_coordinates(
    objective: Objective, measurements: Array, near: Array | None = None, slack: float = 0.0
) -> Array:
    """The coefficients that minimize the misfit, in the covariates' orthogonal basis.

    `near` may be those of a nearby tensor, from which the search then starts. It ends with the
    first step that promises less than `slack` of the bulk of the misfit.
    """
    gaps = objective.loss.start_values(objective.observations) - measurements
    if objective.loss.is_quadratic:
        return objective.information.regression(gaps)
    start = objective.information.regression(gaps) if near is None else near
    return _by_newton(objective, measurements, start, float(abs(gaps).max()) or 1.0, slack)


def _by_newton(
    objective: Objective, measurements: Array, coordinates: Array, radius: float, slack: float
) -> Array:
    """Newton's method in a trust region, until the decrease of a step is lost in rounding.

    The region is a box along the Hessian's eigenvectors. So a direction without curvature, which
    always steps to the wall, does not shorten the step in the others.
    """
    covariates = objective.covariates
    assert covariates is not None
    predictions = measurements + covariates.offsets(coordinates)
    misfit = objective.misfit(predictions)
    if not np.isfinite(misfit):
        return coordinates
    slight = slack * objective.bulk(predictions, misfit) if slack else 0.0
    for _ in range(_MOST_STEPS):
        slopes = objective.slopes(predictions)
        information = Information(covariates, objective.curvature(predictions))
        descent = -information.to_eigenbasis(covariates.transposed(slopes))
        is_real = abs(descent) > _ROUNDINGS * EPSILON * abs(slopes).sum()
        curvatures = np.maximum(information.values, abs(descent) / radius)
        step = is_real * descent / np.where(is_real, curvatures, 1)
        trial = coordinates + information.from_eigenbasis(step)
        rounding = 4 * EPSILON * (abs(misfit) + abs(slopes) @ abs(predictions))
        if not np.vdot(descent, step) > rounding + slight * (abs(step).max() < radius / 2):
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
    """Whether the covariates alone drive some probabilities or rates to zero, at any tensor.

    No penalty holds the coefficients back then. It shows as a direction whose curvature has
    vanished at the best coefficients, beyond those directions that never had any.
    """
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
