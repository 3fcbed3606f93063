"""The interface of the solvers for a step, and those that need no iteration."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from .._manifolds.frame import Frame
from .._support.arrays import Array
from .._support.memory import require_memory
from .work import count

SINGULAR = 1e-13  # an eigenvalue, relative to the largest, that cannot be told from zero
_ROUNDING_SHIFT = 10 * SINGULAR
_UNRESOLVED = 1e-14  # as `SINGULAR`, for a singular value of a root of the operator
_MATRIX_COPIES = 6  # held at once while a matrix is formed and factored


class StepSolver(Protocol):
    """Solves (H + damping·I) step = right side, with H the operator of one local model."""

    def solve(self, right_side: Array, damping: float) -> Array | None:
        """Return the step, or `None` if the damped operator is not positive definite."""

    def inverse(self, right_side: Array) -> Array:
        """Invert the operator of the latest solve, cheaply and perhaps roughly or up to a multiple.

        L-BFGS starts from this.
        """


class ScalarSolver:
    """The solver for an operator that is a multiple of the identity."""

    def __init__(self, curvature: float) -> None:
        self._curvature = curvature

    def solve(self, right_side: Array, damping: float) -> Array:
        return right_side / (self._curvature + damping)

    def inverse(self, right_side: Array) -> Array:
        return right_side


class CholeskySolver:
    """Cholesky on the normal equations, whose matrix is kept while the damping changes.

    Squaring the condition number is harmless here: the right side is the current gradient, so
    each step corrects the rounding of the last.

    Args:
        frame: The tangent space.
        form: Forms the matrix, once it is known to fit in memory.
        unit: Gives a typical curvature, in case the matrix is zero.
    """

    def __init__(self, frame: Frame, form: Callable[[], Array], unit: Callable[[], float]) -> None:
        require_memory(
            _MATRIX_COPIES * 8 * frame.size**2,
            f"The direct solver, on {frame.size} unknowns,",
            "Use inner_solver='cg'.",
        )
        self._frame, matrix = frame, form()
        count(hessian=len(matrix))
        require_finite_hessian(matrix.trace())
        self._scale = abs(matrix.diagonal()).max() or unit()
        self._matrix = completed(matrix, frame, self._scale)

    def solve(self, right_side: Array, damping: float) -> Array | None:
        """A matrix that is singular to rounding is tried again with a shift of that size."""
        for shift in (damping, damping + _ROUNDING_SHIFT * self._scale):
            shifted = self._matrix.copy()
            shifted[np.diag_indices_from(shifted)] += shift
            triangle, failed = dpotrf(shifted.T, lower=True, overwrite_a=True, clean=False)
            if not failed and triangle.diagonal().min() ** 2 > SINGULAR * self._scale:
                self._triangle = triangle
                return self.inverse(right_side)
        return None

    def inverse(self, right_side: Array) -> Array:
        return self._frame.constrain(dpotrs(self._triangle, right_side, lower=True)[0])


class RootSolver:
    """The SVD of a matrix J with JᵀJ = H, which serves every damping.

    The normal equations lose the directions in which J is below 1e-7 of its norm. A user's
    residuals often have such directions, and the SVD resolves them down to rounding. Where J is
    singular, the step is the shortest one.
    """

    def __init__(self, root: Array) -> None:
        count(hessian=root.shape[1])
        require_finite_hessian(root.sum())
        triangle = np.linalg.qr(root, mode="r")  # so that the left vectors are never formed
        _, values, vectors = np.linalg.svd(triangle, full_matrices=False)
        is_resolved = values > _UNRESOLVED * values[0]
        self._squares, self._vectors = values[is_resolved] ** 2, vectors[is_resolved]
        self._damping = 0.0

    def solve(self, right_side: Array, damping: float) -> Array:
        self._damping = damping
        return self.inverse(right_side)

    def inverse(self, right_side: Array) -> Array:
        return self._vectors @ right_side / (self._squares + self._damping) @ self._vectors


def completed(matrix: Array, frame: Frame, eigenvalue: float) -> Array:
    """Return an operator's matrix, with an eigenvalue for the coordinates that are not tangent.

    It is singular without one, and has no Cholesky factor.
    """
    scaled = np.diag(np.full(frame.size, eigenvalue))
    scaled -= frame.constrain(scaled)
    return np.add(matrix, scaled, out=scaled)


def require_finite_hessian(value: float) -> None:
    """Refuse an operator from which a value has come that is not finite."""
    if not np.isfinite(value):
        raise ValueError("The cost's Hessian is NaN or infinite at a point where the cost is not.")
