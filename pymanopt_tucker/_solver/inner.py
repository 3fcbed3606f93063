"""The inner iteration: conjugate gradients on the operator of a local model."""

import numpy as np

from .._designs.jacobian import Operator
from .._support.arrays import Array, norm
from .direct import SINGULAR, require_finite_hessian
from .model import LocalModel
from .work import count

_NEGATIVE = 1e-8  # a negative curvature, relative to the largest, that is more than rounding
_ROUGH = 1e-3  # a tolerance that single precision can meet
_FEW_ITERATIONS = 25  # so few leave the residual far above the rounding of single precision
MOST_ITERATIONS = 500


class IterativeSolver:
    """A `StepSolver` by conjugate gradients, which end at a relative residual of `tolerance`."""

    def __init__(self, model: LocalModel, tolerance: float, most_iterations: int) -> None:
        self._model, self._tolerance, self._most_iterations = model, tolerance, most_iterations
        self._preconditioner: Operator | None = None

    def solve(self, right_side: Array, damping: float) -> Array | None:
        model = self._model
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
        require_finite_hessian(curvature)
        largest_curvature = max(largest_curvature, curvature)
        if not curvature > SINGULAR * largest_curvature:
            is_flat = iteration > 0 and curvature > -_NEGATIVE * largest_curvature
            return solution if is_flat else None
        stride = energy / length / curvature
        solution += stride * unit
        residual = residual - stride * image
        preconditioned = precondition(residual)
        energy, previous_energy = float(residual @ preconditioned), energy
        direction = preconditioned + energy / previous_energy * direction
    return solution
