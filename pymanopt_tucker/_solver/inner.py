"""Solvers for (H + damping·I) step = right side, with H the operator of a local model.

Each one's `solve` returns the step, or `None` if the damped operator is not positive definite. Its
`inverse` is a cheap inverse of that operator, perhaps a rough one, from which L-BFGS starts.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from .._designs.jacobian import Operator
from .._support.arrays import Array, norm
from .._support.memory import require_memory
from .model import LocalModel
from .work import count

_SINGULAR = 1e-13  # an eigenvalue, relative to the largest, that cannot be told from zero
_ROUNDING_SHIFT = 10 * _SINGULAR
_UNRESOLVED = 1e-14  # as `_SINGULAR`, for a singular value of a root of the operator
_NEGATIVE = 1e-8  # a negative curvature, relative to the largest, that is more than rounding
_ROUGH = 1e-3  # a tolerance that single precision can meet
_FEW_ITERATIONS = 25  # so few leave the residual far above the rounding of single precision
_MATRIX_COPIES = 6  # held at once while the direct solver forms and factors its matrix
MOST_ITERATIONS = 500


class DirectSolver:
    """Cholesky on the normal equations, whose matrix is kept while the damping changes.

    Squaring the condition number is harmless here: the right side is the current gradient, so
    each step corrects the rounding of the last.
    """

    def __init__(self, model: LocalModel) -> None:
        frame = model.frame
        require_memory(
            _MATRIX_COPIES * 8 * frame.size**2,
            f"The direct solver, on {frame.size} unknowns,",
            "Use inner_solver='cg'.",
        )
        self._model = model
        matrix = model.matrix()
        count(hessian=len(matrix))
        _require_finite(matrix.trace())
        self._scale = abs(matrix.diagonal()).max() or model.typical_curvature
        # The directions U_k M are not tangent. An eigenvalue of their own keeps them out.
        for block, factor in zip(frame.blocks[1:], frame.bases):
            columns = matrix[block, block].reshape(*factor.shape, *factor.shape)
            projector = self._scale * (factor @ factor.T)
            for column in range(factor.shape[1]):
                columns[:, column, :, column] += projector
        self._matrix = matrix

    def solve(self, right_side: Array, damping: float) -> Array | None:
        """A matrix that is singular to rounding is tried again with a shift of that size."""
        for shift in (damping, damping + _ROUNDING_SHIFT * self._scale):
            shifted = self._matrix.copy()
            shifted[np.diag_indices_from(shifted)] += shift
            triangle, failed = dpotrf(shifted.T, lower=True, overwrite_a=True, clean=False)
            if not failed and triangle.diagonal().min() ** 2 > _SINGULAR * self._scale:
                self._triangle = triangle
                return self.inverse(right_side)
        return None

    def inverse(self, right_side: Array) -> Array:
        """The inverse of the operator of the latest solve."""
        return self._model.frame.constrain(dpotrs(self._triangle, right_side, lower=True)[0])


class RootSolver:
    """The SVD of a matrix J with JᵀJ = H, which serves every damping.

    The normal equations lose the directions in which J is below 1e-7 of its norm. A user's
    residuals often have such directions, and the SVD resolves them down to rounding. Where J is
    singular, the step is the shortest one.
    """

    def __init__(self, root: Array) -> None:
        count(hessian=root.shape[1])
        _require_finite(root.sum())
        triangle = np.linalg.qr(root, mode="r")  # so that the left vectors are never formed
        _, values, vectors = np.linalg.svd(triangle, full_matrices=False)
        is_resolved = values > _UNRESOLVED * values[0]
        self._squares, self._vectors = values[is_resolved] ** 2, vectors[is_resolved]
        self._damping = 0.0

    def solve(self, right_side: Array, damping: float) -> Array:
        self._damping = damping
        return self.inverse(right_side)

    def inverse(self, right_side: Array) -> Array:
        """The pseudo-inverse of the operator of the latest solve."""
        return self._vectors @ right_side / (self._squares + self._damping) @ self._vectors


class IterativeSolver:
    """Preconditioned conjugate gradients, to a relative residual of `tolerance`."""

    def __init__(
        self, model: LocalModel, tolerance: float, most_iterations: int = MOST_ITERATIONS
    ) -> None:
        self._model, self._tolerance, self._most_iterations = model, tolerance, most_iterations
        self._preconditioner: Operator | None = None

    def solve(self, right_side: Array, damping: float) -> Array | None:
        model = self._model
        if model.is_scalar:
            return right_side / (model.typical_curvature + damping)
        operator = (lambda step: model.apply(step) + damping * step) if damping else model.apply
        size = norm(right_side) or 1.0
        unit = right_side / size  # so that no inner product overflows
        is_rough = self._tolerance >= _ROUGH or self._most_iterations <= _FEW_ITERATIONS
        if is_rough and model.takes_single_precision:
            unit = unit.astype(np.float32)
        self._preconditioner = model.preconditioner(damping)
        step = conjugate_gradients(
            operator, unit, self._tolerance, self._preconditioner, self._most_iterations
        )
        return None if step is None else size * step.astype(float)

    def inverse(self, right_side: Array) -> Array:
        """Up to a multiple, an approximate inverse of the operator of the latest solve."""
        return self._preconditioner(right_side) if self._preconditioner else right_side


def conjugate_gradients(
    operator: Operator,
    right_side: Array,
    tolerance: float,
    preconditioner: Operator | None = None,
    most_iterations: int = MOST_ITERATIONS,
) -> Array | None:
    """Solve a symmetric system by the method of Hestenes and Stiefel (1952).

    It returns `None` on meeting clearly negative curvature, and the solution so far on meeting
    the null space of a singular system. SciPy's `cg` can do neither. The tolerance is on the
    residual, in the preconditioner's norm and relative to the right side.
    """
    precondition = preconditioner or (lambda residual: residual)
    solution, residual = np.zeros_like(right_side), right_side
    direction = precondition(residual)
    energy = float(residual @ direction)
    target, largest_curvature = tolerance**2 * energy, 0.0
    for iteration in range(min(2 * len(right_side), most_iterations)):
        if not energy > target:
            break
        # On a unit vector, the curvature is in the operator's units whatever the data's are.
        length = norm(direction)
        unit = direction / length
        image = operator(unit)
        count(hessian=1)
        curvature = float(unit @ image)
        _require_finite(curvature)
        largest_curvature = max(largest_curvature, curvature)
        if not curvature > _SINGULAR * largest_curvature:
            is_flat = iteration > 0 and curvature > -_NEGATIVE * largest_curvature
            return solution if is_flat else None
        stride = energy / length / curvature
        solution += stride * unit
        residual = residual - stride * image
        preconditioned = precondition(residual)
        energy, previous_energy = float(residual @ preconditioned), energy
        direction = preconditioned + energy / previous_energy * direction
    return solution


def _require_finite(value: float) -> None:
    if not np.isfinite(value):
        raise ValueError("The cost's Hessian is NaN or infinite at a point where the cost is not.")
