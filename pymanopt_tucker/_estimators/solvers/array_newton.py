"""Newton's step on a full array, for a loss plus the quadratic penalty of a covariance.

The penalty is diagonal in the covariance's eigenbasis, and the loss acts on the array itself. So an
iteration of conjugate gradients changes the basis twice, and that is nearly all of its time. The
iteration is written out here because it follows the step in both bases, which saves two changes of
basis over a solver that sees only an operator.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy, saxpy

from ..._designs.jacobian import Operator
from ..._solver.direct import require_finite_hessian
from ..._support.arrays import Array
from ..rules import RULES
from .covariances import Covariance
from .covariates import Information
from .profile import ProfiledObjective


class Quadratic(NamedTuple):
    """The penalty while its covariance is held fixed: ½·Σ precisions·(eigen-coordinates)²."""

    covariance: Covariance
    precisions: Array

    def value(self, coordinates: Array) -> float:
        return float(np.vdot(coordinates, self.precisions * coordinates)) / 2


class LossHessian(NamedTuple):
    """The loss's Hessian as a map of arrays, and its mean eigenvalue."""

    apply: Operator
    mean: float


class Direction(NamedTuple):
    """A step as an array and in the eigenbasis, with the slope of the cost along it."""

    array: Array
    coordinates: Array
    slope: float

    def halved(self) -> "Direction":
        return Direction(self.array / 2, self.coordinates / 2, self.slope / 2)


def loss_hessian(
    objective: ProfiledObjective, predictions: Array, unit: float, dtype: type
) -> LossHessian:
    """Return A*WA over `unit`, less what the covariates' coefficients would take up of a step.

    A is the design, and W holds the loss's curvatures at the predictions. For entries the map works
    on the array directly, in `dtype`. Any other design is applied forwards and back.
    """
    operator, curvature = objective.operator, objective.curvature(predictions)
    mean = operator.gain * float(curvature.diagonal.mean()) / unit
    information = Information(objective.covariates, curvature) if objective.covariates else None

    def through_the_design(array: Array) -> Array:
        change = operator.forward(array)
        if information:
            change = information.residuals(change)
        return operator.adjoint(curvature(change) / unit)

    if not operator.reads_entries:
        return LossHessian(through_the_design, mean)

    # For entries, A*WA is diagonal. Each covariate subtracts one term of rank one from it.
    diagonal: Array = operator.adjoint(curvature.diagonal / unit).astype(dtype)
    roots = information.roots() / unit**0.5 if information else []
    shares: list[Array] = [operator.adjoint(root).astype(dtype) for root in roots]

    def entry_by_entry(array: Array) -> Array:
        image = diagonal * array
        for share in shares:
            _add(image, -float(np.vdot(share, array)), share)
        return image

    return LossHessian(entry_by_entry, mean)


def newton_direction(
    gradient: Array, hessian: LossHessian, penalty: Quadratic, most_iterations: int
) -> Direction | None:
    """Return the step for a gradient in the eigenbasis, or `None` if no direction descends.

    The preconditioner is the system itself, with the loss's Hessian replaced by its mean
    eigenvalue. The iteration ends at a small residual, in the preconditioner's norm.
    """
    covariance, precisions = penalty
    inverse = 1 / (hessian.mean + precisions)
    residual = np.negative(gradient, order="C")
    search = inverse * residual
    energy = float(np.vdot(residual, search))
    target = RULES.inner_tolerance**2 * energy
    array, coordinates = np.zeros(covariance.shape, gradient.dtype), np.zeros_like(residual)
    slope = 0.0
    for iteration in range(1, most_iterations + 1):
        search_array = covariance.from_eigenbasis(search)
        of_the_loss, of_the_penalty = hessian.apply(search_array), precisions * search
        curvature = float(np.vdot(search_array, of_the_loss) + np.vdot(search, of_the_penalty))
        require_finite_hessian(curvature)
        if not (curvature > 0 and energy > 0):
            break
        stride = energy / curvature
        _add(array, stride, search_array)
        _add(coordinates, stride, search)
        slope -= stride * energy
        if iteration == most_iterations:  # the residual would cost a change of basis
            break
        _add(residual, -stride, covariance.to_eigenbasis(of_the_loss))
        _add(residual, -stride, of_the_penalty)
        preconditioned = inverse * residual
        energy, previous_energy = float(np.vdot(residual, preconditioned)), energy
        if energy <= target:
            break
        search = _add(preconditioned, energy / previous_energy, search)
    return Direction(array, coordinates, slope) if slope else None


def _add(total: Array, multiple: float, term: Array) -> Array:
    """Add a multiple of a term to a C-ordered array, in place and in one pass over the memory."""
    axpy = {"f": saxpy, "d": daxpy}[total.dtype.char]
    assert total.flags.c_contiguous  # or `ravel` would be a copy
    axpy(term.ravel(), total.ravel(), a=multiple)
    return total
