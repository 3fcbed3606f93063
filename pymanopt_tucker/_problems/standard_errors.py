"""Standard errors of the linear measurements of an estimate, by the delta method.

Near the estimate, the tensors of its rank form a linear model: the tangent space. The
Gauss-Newton operator H is that model's Fisher information, up to a dispersion φ. So a measurement
⟨a, X⟩ has the variance φ·⟨Pa, H⁻¹Pa⟩, where P projects on the tangent space. This is the usual
formula of nonlinear regression (Seber and Wild, 1989).

A few measurements take one run of conjugate gradients each, and H is never formed. For many, H is
factored once.
"""

from collections.abc import Callable
from math import prod

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpocon, dpotrf

from .._designs.measurement_operator import MeasurementOperator
from .._manifolds.tucker_frame import TuckerFrame
from .._solver.direct import completed
from .._solver.inner import conjugate_gradients
from .._solver.model import LocalModel
from .._support.arrays import Array, norm
from .._support.memory import require_memory
from .._tensors.algebra import generic_array, mode_products, unfold
from .tucker_model import TuckerModel

# A point counts as the minimum if it is nearer to it than this share of the estimate's own error.
_NEAR = 0.1
_ROUNDINGS = 1e3  # a decrease of the cost within this many rounding errors is none
_SINGULAR = 1e-13  # an eigenvalue or a singular value, relative to the largest, taken for zero
_PRODUCTS_PER_SOLVE = 20  # what conjugate gradients usually take, against one for a column of H
_MOST_PRODUCTS = 5000
_MOST_COORDINATES = 4000  # up to which H is factored where conjugate gradients have failed
# Conjugate gradients aim at the first relative residual, and have failed if they miss the second.
_TOLERANCE, _FAILED = 1e-11, 1e-6

# The relative standard error of a loss's mean curvature, up to which it is trusted.
_VAGUE_CURVATURE = 0.2

_SINGULAR_OPERATOR = (
    "The Gauss-Newton operator is singular, or nearly so: the tensor can change in a way that no "
    "observation sees, so some standard errors are infinite. "
)
_ADVICE = "Lower the rank, add observations, or set a positive ridge."


class _UnsolvedError(ValueError):
    """Conjugate gradients did not reach a right side."""


def standard_errors(model: TuckerModel, operator: MeasurementOperator) -> Array:
    """The standard error of each measurement that `operator` makes of the model's point."""
    _require_regular(model)
    objective = model.objective
    if objective.loss.is_robust:
        # Which residuals lie beyond the threshold is chance, so H gives each the mean curvature.
        model.curvatures = objective.all_weights * _mean_curvature(model)
    dispersion = _dispersion(model)
    return dispersion**0.5 * np.sqrt(_variances(model, operator, dispersion))


def _variances(model: TuckerModel, operator: MeasurementOperator, dispersion: float) -> Array:
    """⟨Pa, H⁻¹Pa⟩ for each measurement, in the cheapest way. Each way first tests the point."""
    if model.objective.is_tensor_svd and operator.is_identity:  # a full array, where H is a number
        curvature = model.typical_curvature
        require_minimum(
            model, model.gradient_norm**2 / curvature, dispersion * model.frame.dimension
        )
        return _leverages(model.frame).ravel() / curvature
    if operator.count * _PRODUCTS_PER_SOLVE < model.frame.size:
        try:
            return _variances_by_solving(model, operator, dispersion)
        except _UnsolvedError:  # H may only be ill-conditioned, which its factor can tell
            if model.frame.size > _MOST_COORDINATES:
                raise
    return _variances_by_factoring(model, operator, dispersion)


def _dispersion(model: TuckerModel) -> float:
    """The factor φ: 1 under a likelihood, and the variance of the noise under the squared loss.

    Any other loss gives an M-estimate, whose covariance is E[slope²] / E[curvature]² times that of
    least squares with unit noise (Huber, 1981). H holds the mean of the curvature
    that Gauss-Newton assumes, which φ has to undo. For the squared loss both curvatures are 1.
    """
    objective = model.objective
    loss, arguments = objective.loss, (model.predictions, objective.observations)
    if (known := loss.dispersion()) is not None:
        return known
    exact = _mean_curvature(model)
    assumed = exact if loss.is_robust else objective.mean(loss.model_curvature(*arguments))
    squared_slopes = float(objective.weighted(loss.slope(*arguments) ** 2).sum())
    return squared_slopes / (objective.count - model.frame.dimension) * (assumed / exact) / exact


def _mean_curvature(model: TuckerModel) -> float:
    """Return `mean_curvature` for the loss and the residuals of a model."""
    objective, dimension = model.objective, model.frame.dimension
    if objective.count <= dimension:
        raise ValueError(
            f"There are {objective.count} observations for {dimension} unknowns, "
            "which leaves none to estimate the noise from. Lower the rank, or add observations."
        )
    curvatures = objective.loss.curvature(model.predictions, objective.observations)
    return mean_curvature(curvatures, objective.mean, objective.count, dimension)


def mean_curvature(
    curvatures: Array, mean: Callable[[Array], float], count: int, dimension: int
) -> float:
    """Estimate a loss's mean curvature at the noise, from its curvatures at `count` residuals.

    A fit draws residuals to where the loss is most curved: under a narrow Huber loss, one for each
    unknown lies within delta, whatever the noise. Those are not counted, as in Bellec and Shen
    (COLT 2022). The estimate is refused if too few others remain.
    """
    plain = float(mean(curvatures))
    if plain > 0:
        drawn = float(mean(curvatures * (curvatures / plain)))  # the curvature at those residuals
        freedom = count - dimension
        corrected = plain - (drawn - plain) * dimension / freedom
        if drawn - corrected < _VAGUE_CURVATURE**2 * corrected * freedom:
            return corrected
    raise ValueError(
        "The loss has a positive curvature at too few residuals, beyond one for each of the "
        f"{dimension} unknowns, to tell how precise the estimate is. Use a loss that is smooth, or "
        "a HuberLoss with a larger delta, such as 1.35 standard deviations of the noise."
    )


def _require_regular(model: TuckerModel) -> None:
    """Refuse a point at which the formula fails, naming the cause where it is a simple one."""
    if not np.isfinite(model.cost):
        raise ValueError("The cost is not finite at this point, so it is not near a minimum.")
    if stop := model.no_minimum:
        raise ValueError(f"There are no standard errors without a minimum. {stop.advice}")
    core = model.frame.point.core
    for mode in model.frame.reduced:
        values = np.linalg.svd(unfold(core, mode), compute_uv=False)
        if values[-1] <= _SINGULAR * values[0]:
            raise ValueError(
                f"The point has a rank below {core.shape[mode]} in mode {mode}, so the manifold is "
                "singular there, and has no tangent space. Lower the rank."
            )
    if not model.objective.ridge:
        _require_enough_observations(model)


def _require_enough_observations(model: TuckerModel) -> None:
    """Refuse data that leaves H singular by its counts alone.

    Each row of a factor has as many unknowns as the mode's rank, and only its own slice sees it.
    """
    objective, frame = model.objective, model.frame
    if objective.count < frame.dimension:
        raise ValueError(
            f"{_SINGULAR_OPERATOR}There are only {objective.count} observations for "
            f"{frame.dimension} unknowns. {_ADVICE}"
        )
    if not objective.operator.reads_entries:
        return
    counted = None if objective.weights is None else (objective.weights > 0).astype(float)
    for mode, counts in enumerate(objective.operator.slice_weights(counted)):
        if counts.min() < (rank := frame.point.rank[mode]):
            raise ValueError(
                f"{_SINGULAR_OPERATOR}Slice {counts.argmin()} of mode {mode} has "
                f"{counts.min():.0f} observations, and needs at least {rank}. {_ADVICE}"
            )


def require_minimum(model: LocalModel, squared_step: float, squared_error: float) -> None:
    """Refuse a point whose Gauss-Newton step is not small beside the estimate's error.

    Both are measured in the norm of H, where the error has the mean square φ times the dimension.
    """
    if squared_step <= _ROUNDINGS * model.resolution:
        return
    if squared_step > _NEAR**2 * squared_error:
        raise ValueError(
            "The point is not near a minimum: a Gauss-Newton step would lower the cost from "
            f"{model.cost:.6g} by about {squared_step / 2:.3g}. Pass the point of a run that "
            "converged on this problem, such as RiemannianGaussNewton().run(problem, point).point."
        )


def _variances_by_solving(
    model: TuckerModel, operator: MeasurementOperator, dispersion: float
) -> Array:
    """⟨Pa, H⁻¹Pa⟩ for each measurement, by conjugate gradients.

    Each solution is checked by its true residual, which stays large if H is singular.
    """
    frame, preconditioner = model.frame, model.preconditioner(0.0)

    def inverse_form(vector: Array) -> float:
        size = norm(vector)
        unit = frame.constrain(vector / (size or 1))
        solution = conjugate_gradients(
            model.apply, unit, _TOLERANCE, preconditioner, _MOST_PRODUCTS
        )
        if solution is None or norm(model.apply(solution) - unit) > _FAILED:
            raise _UnsolvedError(_SINGULAR_OPERATOR + _ADVICE)
        return float(unit @ solution) * size * size

    inverse_form(generic_array((frame.size,)))  # this fails if H is singular in any direction
    require_minimum(model, inverse_form(model.gradient), dispersion * model.frame.dimension)
    jacobian = operator.linearize(frame)
    units = (np.eye(1, operator.count, position)[0] for position in range(operator.count))
    return np.array([inverse_form(jacobian.transpose(unit)) for unit in units])


def _variances_by_factoring(
    model: TuckerModel, operator: MeasurementOperator, dispersion: float
) -> Array:
    """⟨Pa, H⁻¹Pa⟩ for each measurement, from the Cholesky factor L of H.

    The estimate's error is a sum of the rows of L⁻¹, with independent weights of variance 1. So
    the variance of a measurement is the sum of its squares over those rows.
    """
    frame = model.frame
    require_memory(
        8 * (4 * frame.size**2 + 3 * operator.count),
        f"The covariance of {frame.dimension} unknowns, for {operator.count} standard errors,",
        "Pass a design of a few measurements, such as an EntryDesign, which needs no matrix.",
    )
    matrix, tangent = model.matrix(), frame.constrain(np.eye(frame.size))
    matrix = completed(matrix, frame, matrix.diagonal().max())
    triangle, failed = dpotrf(matrix, lower=True)
    if failed or dpocon(triangle, np.linalg.norm(matrix, 1), uplo="L")[0] < _SINGULAR:
        raise ValueError(_SINGULAR_OPERATOR + _ADVICE)
    errors = solve_triangular(triangle, tangent, lower=True)
    require_minimum(model, norm(errors @ model.gradient) ** 2, dispersion * model.frame.dimension)
    variances = np.zeros(operator.count)
    for error in errors:
        variances += operator.measure(frame.embed(error)) ** 2
    return variances


def _leverages(frame: TuckerFrame) -> Array:
    """‖Pa‖² for each entry a of the tensor, from the orthogonal parts of a tangent vector."""
    shape = frame.point.shape
    require_memory(
        3 * 8 * prod(shape), f"An array of {shape} standard errors", "Pass an EntryDesign."
    )
    inside = np.ix_(*(np.sum(factor**2, axis=1) for factor in frame.factors))
    leverages = np.asarray(prod(inside))
    for mode, core in frame.orthonormal_cores.items():
        fibres = np.sum(mode_products(core, frame.factors, skip=mode) ** 2, mode, keepdims=True)
        leverages += (1 - inside[mode]) * fibres
    return leverages
