"""A cost with scalar covariates, whose coefficients are the best ones for each tensor.

They are found anew at every tensor, so the optimizer never sees them. That is variable projection
(Golub and Pereyra, 1973), or in statistics the profile likelihood. Under the squared loss it is a
linear regression. Under any other it is a small convex problem, solved by Newton's method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._problems.objective import Objective
from ..._support.arrays import EPSILON, Array
from ..._support.notices import warn
from .covariates import Covariates, Curvature, Information

_MOST_STEPS = 200
_ROUNDINGS = 8  # a slope within this many rounding errors of zero is not followed
_VANISHING = 1e-9  # a mean curvature: that of probabilities or rates which are all but zero
_FURTHER_FALL = 1.001  # a factor on a negative misfit that rounding cannot explain


@dataclass(frozen=True, eq=False)
class ProfiledObjective(Objective):
    """The cost Σ wᵢ·loss(A(X)ᵢ + (Zγ)ᵢ, yᵢ) + penalty(X), where γ is the best one for each X.

    Attributes:
        covariates: Z, or `None` if there are none.
        shift: A fixed term that is added to the predictions. It needs covariates beside it.
    """

    covariates: Covariates | None = None
    shift: Array | float = 0.0

    def beside(self, columns: Array, names: Sequence[str]) -> "ProfiledObjective":
        """This cost with scalar covariates, which have one row per sample.

        Each entry of a tensor response has coefficients of its own. Where its missing values leave
        those undetermined, there is a warning.
        """
        width = self.operator.per_sample
        weights = self.all_weights.reshape(-1, width).sum(axis=1)
        objective = replace(self, covariates=Covariates.of(columns, names, weights, width))
        if width == 1:
            return objective
        is_determined = objective.information.inverse_values.all(axis=1)
        if len(flat := np.flatnonzero(~is_determined)):
            first = np.unravel_index(flat[0], self.operator.observation_shape[1:])
            warn(
                f"At {len(flat)} of the {width} entries of a response, such as "
                f"{tuple(map(int, first))}, the scalar covariates are collinear among the samples "
                "that have weight, so the data does not determine their coefficients there."
            )
        return objective

    @property
    def with_intercept(self) -> "ProfiledObjective":
        """This cost with a free constant, unless it has covariates already."""
        if self.covariates:
            return self
        return replace(self, covariates=Covariates.constant(self.operator.count))

    @cached_property
    def has_one_curvature(self) -> bool:
        """Whether every observation that counts has the same curvature, at any tensor."""
        return self.loss.is_quadratic and not np.ptp(self.counted(self.all_weights))

    def curvature(self, predictions: Array) -> Curvature:
        """The misfit's Hessian in the predictions, as Gauss-Newton assumes it: never negative."""
        coupling = self.loss.coupling(predictions)
        if coupling is not None and self.weights is not None:
            coupling *= np.sqrt(self.weights).reshape(coupling.shape)
        return Curvature(self.curvatures(predictions), coupling)

    @cached_property
    def information(self) -> Information:
        """The normal equations of a weighted linear regression on the covariates."""
        assert self.covariates is not None
        return Information(self.covariates, Curvature(self.all_weights))

    @property
    def other_unknowns(self) -> int:
        covariates = self.covariates
        return len(covariates.to_coefficients) * covariates.width if covariates else 0

    def unexplained(self, values: Array) -> Array:
        return self.information.residuals(values) if self.covariates else values

    def with_offsets(self, measurements: Array) -> Array:
        if self.covariates is None:
            return measurements
        return self.predictions(measurements, best_coordinates(self, measurements))

    def predictions(self, measurements: Array, coordinates: Array) -> Array:
        """Return the measurements, plus the shift and the covariates' part at some coordinates."""
        assert self.covariates is not None
        return measurements + (self.shift + self.covariates.offsets(coordinates))

    @property
    def targets(self) -> Array:
        if self.loss.has_units:  # a robust loss clips what is left after the shift
            return self.loss.start_values(self.observations - self.shift)
        return super().targets - self.shift


def best_coordinates(
    objective: ProfiledObjective, measurements: Array, near: Array | None = None, slack: float = 0.0
) -> Array:
    """The coefficients that minimize the misfit, in the covariates' orthogonal basis.

    `near` may be those of a nearby tensor, from which the search then starts. It ends with the
    first step that promises less than `slack` of the bulk of the misfit.
    """
    gaps = objective.targets - measurements
    if objective.loss.is_quadratic:
        return objective.information.regression(gaps)
    start = objective.information.regression(gaps) if near is None else near
    return _by_newton(objective, measurements, start, float(abs(gaps).max()) or 1.0, slack)


def _by_newton(
    objective: ProfiledObjective,
    measurements: Array,
    coordinates: Array,
    radius: float,
    slack: float,
) -> Array:
    """Newton's method in a trust region, until the decrease of a step is lost in rounding.

    The region is a box along the Hessian's eigenvectors. So a direction without curvature, which
    always steps to the wall, does not shorten the step in the others.
    """
    covariates = objective.covariates
    assert covariates is not None
    predictions = objective.predictions(measurements, coordinates)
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
        moved = objective.predictions(measurements, trial)
        if (lower := objective.misfit(moved)) < misfit:
            coordinates, predictions, misfit = trial, moved, lower
            radius = max(radius, 2 * abs(step).max())
        else:
            radius = abs(step).max() / 4
    return coordinates


def falls_without_end(objective: ProfiledObjective, has_intercept: bool) -> bool:
    """Whether a user's loss is unbounded below in the coefficients, or else in an intercept.

    No penalty holds those back. Their search then gives up far out, where twice the offsets are
    better still.
    """
    count = objective.operator.count
    if has_intercept and objective.covariates is None:
        objective = replace(objective, covariates=Covariates.constant(count))
    if not objective.loss.is_own or objective.covariates is None:
        return False
    offsets = objective.with_offsets(np.zeros(count))
    return objective.misfit(2 * offsets) < _FURTHER_FALL * objective.misfit(offsets) < 0


def has_unbounded_coefficients(objective: ProfiledObjective) -> bool:
    """Whether the covariates alone drive some probabilities or rates to zero, at any tensor.

    No penalty holds the coefficients back then. It shows as a direction whose curvature has
    vanished at the best coefficients, beyond those directions that never had any.
    """
    covariates = objective.covariates
    if covariates is None or objective.loss.dispersion() is None:  # it is no such likelihood
        return False
    zeros = np.zeros(objective.operator.count)
    values = Information(covariates, objective.curvature(objective.with_offsets(zeros))).values
    unit = max(values.max(), objective.information.values.max())
    # The softmax ignores what all classes share, and an entry without weight has nothing to fit.
    ignored = np.sum(Information(covariates, objective.curvature(zeros)).inverse_values == 0)
    return bool(np.sum(values < _VANISHING * unit) > ignored)
