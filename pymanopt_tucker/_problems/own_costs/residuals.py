"""The local model of a `LeastSquaresProblem`: Gauss-Newton's own, ½‖r + Jξ‖².

Here r is the vector of residuals, and J its derivative along a tangent vector, so H is JᵀJ. With
damping this is the method of Levenberg (1944) and Marquardt (1963), with a retraction after each
step. JᵀJ holds neither the curvature of any manifold nor that of the residuals.

J is applied by autograd, in one pass through the residuals. To form it takes a pass for each
coordinate. That is done where the coordinates are few, and once conjugate gradients have
struggled: when they took more passes than that, or met a J that is nearly singular.
"""

from functools import cached_property

import numpy as np
import pymanopt

from ..._manifolds.frame import Frame, Vector
from ..._manifolds.points import arrays_of
from ..._solver.stopping import EXACT_FIT, STATIONARY, Occasion, Stop
from ..._support.arrays import EPSILON, Array, norm
from ..._support.memory import require_memory
from ..._tensors.algebra import generic_array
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
        model = ResidualModel(self.problem, frame)
        model._is_hard = self._is_hard or self._has_struggled()
        return model

    def _has_struggled(self) -> bool:
        if not self._curvatures:
            return False
        passes = 2 * len(self._curvatures)
        is_singular = min(self._curvatures) < _NEARLY_SINGULAR * max(self._curvatures)
        return passes > self.frame.size or is_singular

    @cached_property
    def cost(self) -> float:
        """The cost, computed along with the derivatives, as most trial points are accepted."""
        with np.errstate(over="ignore"):
            return float(np.sum(self.linearization.residuals**2)) / 2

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
        size = self.frame.size
        if size > _MOST_COORDINATES or size * len(self.linearization.residuals) > _MOST_ENTRIES:
            return False
        return size <= _FEW_COORDINATES or self._is_hard

    @cached_property
    def _jacobian(self) -> Array:
        """The matrix J, which is zero on the coordinates that are not tangent."""
        size, count = self.frame.size, len(self.linearization.residuals)
        require_memory(
            3 * 8 * size * count, f"A Jacobian of {count} x {size}", "Use inner_solver='cg'."
        )
        steps = (self.frame.constrain(np.eye(1, size, column)[0]) for column in range(size))
        return np.array([self.linearization.times(self.frame.rates(step)) for step in steps]).T

    def root(self) -> Array | None:
        return None if self.is_gram else self._jacobian

    def diagonal(self, span: slice) -> Array:
        """The squared norms of some columns of J, by which MINPACK scales its unknowns.

        Estimates are drawn towards their median by as much as they may be off. Equal columns then
        stay equal, where errors in their scales would slow conjugate gradients down.
        """
        if self.prefers_direct:
            return np.sum(self._jacobian[:, span] ** 2, axis=0)
        rng, squares = np.random.default_rng(0), np.zeros(span.stop - span.start)
        for _ in range(_SKETCH_ROWS):
            mixture = rng.standard_normal(len(self.linearization.residuals))
            row = self.frame.from_partials(self.linearization.transpose(mixture))[span]
            squares += row**2 / _SKETCH_ROWS
        if not squares.any():
            return squares
        ratios = squares / np.median(squares[squares > 0])
        return squares / np.clip(ratios, 1 / _SKETCH_ERROR, _SKETCH_ERROR)

    @cached_property
    def resolution(self) -> float:
        """How far the cost moves if each entry of the point is changed by its rounding."""
        # Generic factors of size 1 keep the effects of the entries from cancelling.
        errors = [
            array * generic_array(array.shape) for array in arrays_of(self.frame.regular_point)
        ]
        changes = self.linearization.times(errors)
        return 4 * EPSILON * (self.cost + float(abs(self.linearization.residuals) @ abs(changes)))

    def verdict(self, occasion: Occasion, start: Frame) -> Stop | None:
        """A sum of squares is bounded below, and autograd's gradient of it is right."""
        if self.cost <= self.resolution:
            return EXACT_FIT
        if occasion is Occasion.STALL and self._is_hidden_minimum(start):
            return STATIONARY
        return self.spike(occasion, start)

    def _is_hidden_minimum(self, start: Frame) -> bool:
        """Recognize two kinds of minimum at which JᵀJ still promises a decrease.

        The residuals may be the rounding errors of constants, which `resolution` cannot see where
        the answer is zero. Or J may vanish at the minimum, as for the residual x² + 1, and leave
        all the curvature to the exact Hessian.
        """
        if self.cost <= (_ROUNDINGS * EPSILON) ** 2 * self.at(start).cost:
            return True
        direction = self.gradient / self.gradient_norm
        try:
            curvature = float(direction @ PlainModel.apply(self, direction))
        except NotImplementedError:  # a user's manifold need not have a Hessian
            return False
        return self.gradient_norm**2 <= _ROUNDINGS * self.resolution * curvature
