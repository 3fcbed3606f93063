"""The local model of an `Objective` at a Tucker tensor.

It adds what depends on the core and the factors: the exact Hessian, the cost in a chart, and two
shortcuts. A first-order method needs no Jacobian, as the design can measure and pull back by
itself. And under the squared loss some designs have a kernel that returns the misfit and its
gradient in one pass, and keeps no array of the data's size.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .._designs.jacobian import Jacobian, Operator
from .._designs.measurement_operator import Squares, TensorPullback, weingarten_map
from .._manifolds.tangent import TangentVector
from .._manifolds.tucker_frame import TuckerFrame
from .._support.arrays import Array
from .._tensors.sketches import gradient_sketcher
from .._tensors.tucker import TuckerTensor
from .measured import MeasuredModel
from .penalties import Ridge


class TuckerModel(MeasuredModel):
    """The model at a Tucker tensor, for any design, loss and penalty."""

    frame: TuckerFrame

    @cached_property
    def jacobian(self) -> Jacobian:
        return self.objective.operator.linearize(self.frame)

    @cached_property
    def measurements(self) -> Array:
        if self.second_order:
            return self.jacobian.values()
        return self.objective.operator.measure(self.frame.point)

    @cached_property
    def _one_pass(self) -> Squares | None:
        """The result of the design's single pass, or `None` where that does not apply.

        It does not at a core that lacks full rank, as the gradient is then taken at a neighbour.
        """
        objective = self.objective
        if objective.other_unknowns or not (self.second_order and objective.loss.is_quadratic):
            return None
        has_full_rank = self.frame.core is self.frame.point.core
        return objective.least_squares(self.frame.point) if has_full_rank else None

    @cached_property
    def misfit(self) -> float:
        return float(self._one_pass.residuals) / 2 if self._one_pass else super().misfit

    def misfit_gradient(self) -> Array:
        if self._one_pass:
            return self.frame.from_partials(self._one_pass.partials)
        if self.second_order:
            return super().misfit_gradient()
        return self.frame.from_partials(self.pullback(self.frame.regular_point))

    def squared_predictions(self) -> float:
        if self._one_pass:
            return float(self._one_pass.measurements)
        return super().squared_predictions()

    @cached_property
    def pullback(self) -> TensorPullback:
        """The function that takes any tensor Z to the gradient of ⟨A*(slopes), Z⟩ in its parts."""
        return self.objective.operator.pullback_at(self.slopes, self.frame.point.rank)

    def hessian(self, step: Array) -> Array:
        """Apply the exact Riemannian Hessian, for a cost of the tensor alone under a ridge."""
        normal = self.frame.constrain(self._exact_normal(step))
        return normal + self.objective.ridge * step + self._weingarten(step)

    @cached_property
    def _exact_normal(self) -> Operator:
        """JᵀWJ for the loss's true curvatures, where H may assume others."""
        return self.jacobian.normal(self.objective.exact_curvatures(self.predictions))

    @cached_property
    def _weingarten(self) -> Operator:
        """The manifold's share of the Hessian. A ridge has none, as its gradient is tangent."""
        gradient = self.gradient - self.penalty.gradient
        return weingarten_map(self.frame, self.pullback, gradient)

    @property
    def has_chart(self) -> bool:
        # Any other penalty is known only where the factors are orthonormal.
        return isinstance(self.objective.penalty, Ridge)

    def in_chart(self, coordinates: Array) -> tuple[float, Callable[[], Array]]:
        tensor, from_partials = self.frame.chart(coordinates)
        misfit, partials, ridge = self._terms_at(tensor)
        if not ridge:
            return misfit, lambda: from_partials(partials())
        # The gradient of ½‖X‖² is that of ⟨X, ·⟩, and its part in the core gives the norm too.
        of_squares = TangentVector(gradient_sketcher(tensor).of_tucker(tensor))
        cost = misfit + ridge * float(np.vdot(tensor.core, of_squares[0]).real) / 2
        return cost, lambda: from_partials(of_squares * ridge + partials())

    def _terms_at(self, tensor: TuckerTensor) -> tuple[float, Callable[[], Sequence[Array]], float]:
        """Split the cost at a tensor, whose factors may be any, as rest + c·½‖X‖².

        It returns the rest, a function for the rest's partial derivatives, and c. Here the rest is
        the misfit and c the ridge, but a subclass may have a cheaper split.
        """
        if self._one_pass and (squares := self.objective.least_squares(tensor)):
            return float(squares.residuals) / 2, lambda: squares.partials, self.objective.ridge
        there = self.at(TuckerFrame(tensor))
        there.second_order = False
        return there.misfit, lambda: there.pullback(tensor), self.objective.ridge
