"""The local model of a `LeastSquaresProblem`: Gauss-Newton's own, ½‖r + Jξ‖².

Here r is the vector of residuals, and J its derivative along a tangent vector, so H is JᵀJ. With
damping this is the method of Levenberg (1944) and Marquardt (1963), with a retraction after each
step. JᵀJ holds neither the curvature of any manifold nor that of the residuals.

Under another loss H is JᵀWJ, with a weight for each residual.

J is applied in one pass through the residuals. To form it takes a pass for each coordinate. That
is done where the coordinates are few, and once conjugate gradients have struggled: when they took
more passes than that, or met a J that is nearly singular. A J that the user gives as a sparse
matrix stays sparse, and preconditions conjugate gradients (`_solver/sparse_normal.py`).
"""

from functools import cached_property
from typing import cast

import numpy as np
import pymanopt
from scipy import sparse

from ..._designs.jacobian import Operator
from ..._manifolds.frame import Frame, Vector
from ..._manifolds.points import arrays_of, tensor_manifolds
from ..._manifolds.sparse_basis import sparse_basis
from ..._solver.direct import StepSolver
from ..._solver.inner import MOST_ITERATIONS, IterativeSolver
from ..._solver.model import LocalModel
from ..._solver.sparse_normal import SparseNormal
from ..._solver.stopping import EXACT_FIT, STATIONARY, Occasion, Stop
from ..._support.arrays import EPSILON, Array, norm
from ..._support.memory import require_memory
from ..._tensors.algebra import generic_array
from ..residual_functions import ResidualsWithJacobian
from ..verdicts import unbounded
from .differences import wrong_jacobian
from .linearization import ResidualLinearization
from .own_rank import OwnRankModel
from .plain import PlainModel

_FEW_COORDINATES = 32  # up to which J is formed from the start
# Beyond either of these, J is formed only if the user asks for the direct solver.
_MOST_COORDINATES = 1000
_MOST_ENTRIES = 2**24
# The ratio of two curvatures at which conjugate gradients are about to lose the smaller one.
_NEARLY_SINGULAR = 1e-10
# Without J, its columns' squared norms are estimated from this many random combinations of its
# rows. The estimates are then right to within this factor.
_SKETCH_ROWS = 16
_SKETCH_ERROR = 10
_MOST_SPARSE_PRODUCTS = 150  # in one step, beyond which a sparse JᵀJ is factored whatever it costs
_REFINED = 1e-10  # the relative residual of a direct solve with a sparse factor
_TINY = 1e-150  # below any entry in workable units
_ROUNDINGS = 1e3  # how many rounding errors may add up in the verdict on a run that has stalled


class ResidualModel(OwnRankModel):
    """The model with H = JᵀJ.

    It inherits the search for designs in H, so residuals that each depend on one measurement run on
    the design's fused kernel and its preconditioner.
    """

    linearization: ResidualLinearization
    least_step = 0.0  # a step can matter to a small unknown, and `resolution` tells if it does

    def __init__(self, problem: pymanopt.Problem, frame: Frame) -> None:
        super().__init__(problem, frame, ResidualLinearization)
        self._is_hard = False  # whether conjugate gradients struggled at an earlier point
        self._curvatures: list[float] = []  # one for each product with JᵀJ at this point

    def at(self, frame: Frame) -> "ResidualModel":
        model = type(self)(self.problem, frame)
        model._is_hard = self._is_hard or self._has_struggled()
        return model

    @property
    def looks_ahead(self) -> bool:
        """Whether there are many unknowns, as in a graph, whose soft modes any damping would stop.

        Among a few unknowns a long step often ends in a worse basin, and on a tensor it goes where
        nothing is measured.
        """
        return self.frame.size > _FEW_COORDINATES and not tensor_manifolds(self.problem.manifold)

    def _has_struggled(self) -> bool:
        if not self._curvatures:
            return False
        passes = 2 * len(self._curvatures)
        is_singular = min(self._curvatures) < _NEARLY_SINGULAR * max(self._curvatures)
        if self.sparse_normal and len(self._curvatures) > _MOST_SPARSE_PRODUCTS:
            return True
        return passes > self.frame.size or is_singular

    @cached_property
    def cost(self) -> float:
        """The cost, computed along with the derivatives, as most trial points are accepted."""
        with np.errstate(over="ignore"):
            return float(np.sum(self.linearization.losses))

    @cached_property
    def excess(self) -> float:
        """The cost without the residuals that no unknown moves, however large those are."""
        return float(np.sum(abs(self.linearization.losses), where=self._sensitivities != 0))

    def decrease_to(self, other: LocalModel) -> float:
        """Subtract before summing, so that a constant residual hides no decrease of the others."""
        there = cast(ResidualModel, other)
        if not np.isfinite(there.cost):
            return np.nan
        return float(np.sum(self.linearization.losses - there.linearization.losses))

    def apply(self, step: Array) -> Array:
        image = super().apply(step)
        if length := norm(step):
            self._curvatures.append(float((step / length) @ image) / length)
        return image

    def from_changes(self, changes: Vector, step: Array) -> Array:
        return self.frame.from_partials(changes)

    @property
    def prefers_direct(self) -> bool:
        if self.has_own_preconditioner or self.is_gram:
            return super().prefers_direct
        if self.linearization.derivative.sparse_matrix is not None:
            return False
        size = self.frame.size
        if size > _MOST_COORDINATES or size * len(self.linearization.residuals) > _MOST_ENTRIES:
            return False
        return size <= _FEW_COORDINATES or self._is_hard

    @cached_property
    def jacobian(self) -> Array:
        """The matrix J, which is zero on the coordinates that are not tangent."""
        size, count = self.frame.size, len(self.linearization.residuals)
        require_memory(
            3 * 8 * size * count, f"A Jacobian of {count} x {size}", "Use inner_solver='cg'."
        )
        steps = (self.frame.constrain(np.eye(1, size, column)[0]) for column in range(size))
        return np.array([self.linearization.times(self.frame.rates(step)) for step in steps]).T

    def root(self) -> Array | None:
        return None if self.is_gram else self._root

    @cached_property
    def _root(self) -> Array:
        if self.linearization.loss.is_quadratic:
            return self.jacobian
        return np.sqrt(self.linearization.weights)[:, None] * self.jacobian

    @cached_property
    def sparse_normal(self) -> SparseNormal | None:
        """H in sparse form, if both J and a basis of the tangent space are sparse."""
        return self.sparse_normal_of(self.linearization.weights)

    def sparse_normal_of(self, weights: Array) -> SparseNormal | None:
        """Return the same with other weights for the residuals."""
        matrix = self.linearization.derivative.sparse_matrix
        if matrix is None or (basis := sparse_basis(self.frame)) is None:
            return None
        if not self.linearization.loss.is_quadratic:
            matrix = sparse.diags_array(np.sqrt(weights)) @ matrix
        return SparseNormal(matrix, basis)

    def sparse_inverse(self, damping: Array) -> Operator:
        """Return the inverse of H + diag(damping), or of its diagonal while that is cheaper."""
        normal = self.sparse_normal
        assert normal is not None
        is_factored = self._is_hard or normal.is_cheap_to_factor
        inverse = normal.inverse(damping) if is_factored else normal.diagonal_inverse(damping)
        return lambda residual: self.frame.constrain(inverse(residual))

    def preconditioner(self, damping: float) -> Operator | None:
        if self.has_own_preconditioner or not self.sparse_normal:
            return super().preconditioner(damping)
        return self.sparse_inverse(np.full(self.frame.size, damping))

    def direct_solver(self) -> StepSolver:
        return self.refined_solver(self) if self.sparse_normal else super().direct_solver()

    def refined_solver(self, model: LocalModel) -> StepSolver:
        """Return the direct solver of a sparse J, for this model or for a scaled view of it.

        It is the sparse factor, whose small shift conjugate gradients undo.
        """
        self._is_hard = True
        return IterativeSolver(model, _REFINED, MOST_ITERATIONS)

    def curvature_in(self, span: slice) -> float:
        if self.sparse_normal:
            return float(self.sparse_normal.diagonal[span].mean())
        return super().curvature_in(span)

    def diagonal(self, span: slice) -> Array:
        """The squared norms of some columns of J, by which MINPACK scales its unknowns.

        Estimates are drawn towards their median by as much as they may be off. Equal columns then
        stay equal, where errors in their scales would slow conjugate gradients down.
        """
        if self.sparse_normal:
            return self.sparse_normal.diagonal[span]
        if self.prefers_direct:
            return np.sum(self._root[:, span] ** 2, axis=0)
        rng, squares = np.random.default_rng(0), np.zeros(span.stop - span.start)
        roots = np.sqrt(self.linearization.weights)
        for _ in range(_SKETCH_ROWS):
            mixture = roots * rng.standard_normal(len(roots))
            row = self.frame.from_partials(self.linearization.transpose(mixture))[span]
            squares += row**2 / _SKETCH_ROWS
        if not squares.any():
            return squares
        ratios = squares / np.median(squares[squares > 0])
        return squares / np.clip(ratios, 1 / _SKETCH_ERROR, _SKETCH_ERROR)

    @cached_property
    def _sensitivities(self) -> Array:
        """How far each residual moves if each entry of the point changes by about its own size."""
        # Generic factors of size 1 keep the effects of the entries from cancelling. An entry of
        # zero has no rounding, but its residuals must not pass for constants.
        arrays = arrays_of(self.frame.regular_point)
        errors = [(array + _TINY) * generic_array(array.shape) for array in arrays]
        return abs(self.linearization.times(errors))

    @cached_property
    def resolution(self) -> float:
        """How far the cost moves if each entry of the point is changed by its rounding."""
        rounding = float(abs(self.linearization.slopes) @ self._sensitivities)
        return 4 * EPSILON * (self.excess + rounding)

    def verdict(self, occasion: Occasion, start: Frame) -> Stop | None:
        """Only a user's own loss can be unbounded, and only a user's own Jacobian can be wrong."""
        is_own_loss = self.linearization.loss.is_own
        is_exact = not is_own_loss and self.cost <= self.resolution
        is_due = is_exact or occasion.is_end or occasion is Occasion.REFUSALS
        if is_due and (stop := self.wrong_jacobian(start)):
            return stop
        if is_exact:
            return EXACT_FIT
        if is_own_loss and (stop := unbounded(self, occasion, start)):
            return stop
        if occasion is Occasion.STALL and self._is_hidden_minimum(start):
            return STATIONARY
        return self.spike(occasion, start)

    def wrong_jacobian(self, start: Frame) -> Stop | None:
        """Return the verdict, if the user gave a Jacobian that differences contradict."""
        function = self.problem._residual_function
        if not isinstance(function, ResidualsWithJacobian):
            return None
        return wrong_jacobian(function.values, self.linearization.times, self.frame, start)

    def _is_hidden_minimum(self, start: Frame) -> bool:
        """Recognize two kinds of minimum at which JᵀJ still promises a decrease.

        The residuals may be the rounding errors of constants, which `resolution` cannot see where
        the answer is zero. Or J may vanish at the minimum, as for the residual x² + 1, and leave
        all the curvature to the exact Hessian.
        """
        if self.excess <= (_ROUNDINGS * EPSILON) ** 2 * self.at(start).excess:
            return True
        direction = self.gradient / self.gradient_norm
        try:
            curvature = float(direction @ PlainModel.apply(self, direction))
        except NotImplementedError:  # a user's manifold need not have a Hessian
            return False
        return self.gradient_norm**2 <= _ROUNDINGS * self.resolution * curvature


class FirstOrderResidualModel(ResidualModel):
    """The model for a method that uses the gradient alone, and no preconditioner but the user's."""

    def preconditioner(self, damping: float) -> Operator | None:
        return super().preconditioner(damping) if self.has_own_preconditioner else None
