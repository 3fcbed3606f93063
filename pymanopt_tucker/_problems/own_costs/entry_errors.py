"""Standard errors of the entries of a point that minimizes a `LeastSquaresProblem`.

The estimate's error is a tangent vector with the covariance φ·(JᵀJ)⁻¹, as in `standard_errors.py`.
The frame's `rates` take it to the point's entries.
"""

import numpy as np
from pymanopt.manifolds import Euclidean

from ..._manifolds.frame import Vector
from ..._manifolds.points import arrays_of, components_of, real_vector, regrouped, shaped_like
from ..._solver.sparse_normal import SparseNormal
from ..._support.arrays import Array, norm
from ..._tensors.algebra import generic_array
from ..standard_errors import mean_curvature, require_minimum
from .residuals import ResidualModel

_SINGULAR = 1e-13  # a singular value of J, relative to the largest, that is taken for zero
_MARGIN = 100  # so is a singular value within this multiple of the error of J
_UNSOLVED = 0.01  # the relative error of a solve by which a sparse JᵀJ shows that it is singular
_COLUMNS = 32  # of the inverse of a sparse JᵀJ, which are held at once
_UNDETERMINED = (
    "The Jacobian is singular, or nearly so: the point can move in a way that no residual sees, so "
    "some standard errors are infinite. Remove an unknown, or add a residual that fixes it."
)


def entry_errors(model: ResidualModel) -> Vector:
    """Return the standard error of each entry of the model's point, in the point's form."""
    if not np.isfinite(model.cost):
        raise ValueError("The cost is not finite at this point, so it is not near a minimum.")
    if stop := model.wrong_jacobian(model.frame):
        raise ValueError(stop.advice)
    linearization, dimension = model.linearization, int(model.problem.manifold.dim)
    residuals, slopes = linearization.residuals, linearization.slopes
    if len(residuals) <= dimension:
        raise ValueError(
            f"There are {len(residuals)} residuals for {dimension} unknowns, which leaves none to "
            "estimate the noise from."
        )
    curvatures = linearization.loss.curvature(residuals, np.zeros_like(residuals))
    curvature = mean_curvature(curvatures, np.mean, len(residuals), dimension)
    dispersion = float(slopes @ slopes) / (len(residuals) - dimension) / curvature

    normal = model.sparse_normal_of(np.ones(len(residuals)))
    variances, squared_step = _by_factor(model, normal) if normal else _by_svd(model, dimension)
    require_minimum(model, squared_step / curvature, dispersion * dimension)
    errors = np.sqrt(dispersion / curvature * np.maximum(variances, 0))
    point = model.frame.point
    return regrouped(iter(shaped_like(errors, arrays_of(point))), point)


def _by_svd(model: ResidualModel, dimension: int) -> tuple[Array, float]:
    """Return each entry's variance under unit noise, and ⟨g, (JᵀJ)⁻¹g⟩ for the gradient g.

    The columns of J are scaled first, so that the units of the unknowns do not matter.
    """
    frame, scales = model.frame, np.linalg.norm(model.jacobian, axis=0)
    for manifold, (_, span) in zip(components_of(model.problem.manifold), frame.components):
        if not isinstance(manifold, Euclidean):  # one scale keeps the tangent space where it is
            scales[span] = scales[span].max()
    scales[scales == 0] = 1
    _, values, vectors = np.linalg.svd(model.jacobian / scales, full_matrices=False)
    singular = max(_SINGULAR, _MARGIN * model.problem._residual_function.jacobian_error)
    if not values[dimension - 1] > singular * values[0]:
        raise ValueError(_UNDETERMINED)
    # The estimate's error is a sum of these rows, with independent weights of variance 1.
    errors = vectors[:dimension] / values[:dimension, None] / scales
    rates = (real_vector(arrays_of(frame.rates(frame.constrain(error)))) for error in errors)
    return np.asarray(sum(rate**2 for rate in rates)), norm(errors @ model.gradient) ** 2


def _by_factor(model: ResidualModel, normal: SparseNormal) -> tuple[Array, float]:
    """Return the same as `_by_svd`, by one sparse solve for each entry."""
    frame, linearization = model.frame, model.linearization
    inverse = normal.inverse(np.zeros(frame.size))

    # A direction that J does not see is missing from the solution of JᵀJx = JᵀJv.
    scales = np.sqrt(np.where(normal.diagonal > 0, normal.diagonal, normal.diagonal.max() or 1))
    generic = frame.constrain(generic_array((frame.size,)) / scales)
    for _ in range(2):  # the first pass leaves only what is missing, and the second keeps it
        image = linearization.transpose(linearization.times(frame.rates(generic)))
        size, generic = norm(scales * generic), generic - inverse(frame.from_partials(image))
    if norm(scales * generic) > max(_UNSOLVED * size, _SINGULAR**0.5):
        raise ValueError(_UNDETERMINED)

    rates = normal.basis.rates @ normal.basis.coordinates.T
    variances = []
    for first in range(0, frame.size, _COLUMNS):
        columns = rates[first : first + _COLUMNS].toarray().T
        variances.append(np.sum(columns * inverse(columns), axis=0))
    return np.concatenate(variances), float(model.gradient @ inverse(model.gradient))
