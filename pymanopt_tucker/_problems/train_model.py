"""The local model of an `Objective` at a tensor train.

It adds what depends on the cores: the exact Hessian, and the cost in a chart. A ridge is the only
penalty.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._designs.jacobian import Jacobian, Operator
from .._manifolds.tangent import TangentVector
from .._manifolds.train_frame import TrainFrame
from .._support.arrays import Array
from .._tensors.autodiff.train_forms import train_pullback_change
from .._tensors.tangents import Pullback
from .._tensors.train_algebra import inner_gradient
from .measured import MeasuredModel


class TrainModel(MeasuredModel):
    """The model at a train, for any design and loss."""

    frame: TrainFrame

    @cached_property
    def jacobian(self) -> Jacobian:
        return self.objective.operator.on_trains.linearize(self.frame)

    def hessian(self, step: Array) -> Array:
        """Apply the exact Riemannian Hessian, in which only the misfit meets the curvature."""
        frame = self.frame
        velocities = frame.to_velocities(step)
        change = train_pullback_change(self._pullback, frame.regular_point, velocities)
        of_misfit = self.gradient - self.penalty.gradient
        curvature = frame.riemannian_hessian(of_misfit, change, velocities)
        return frame.constrain(self._exact_normal(step)) + self.objective.ridge * step + curvature

    @cached_property
    def _exact_normal(self) -> Operator:
        """JᵀWJ for the loss's true curvatures, where H may assume others."""
        return self.jacobian.normal(self.objective.exact_curvatures(self.predictions))

    @cached_property
    def _pullback(self) -> Pullback:
        return self.objective.operator.on_trains.pullback(self.slopes)

    @property
    def has_chart(self) -> bool:
        return True

    def in_chart(self, coordinates: Array) -> tuple[float, Callable[[], Array]]:
        objective, design = self.objective, self.objective.operator.on_trains
        train, from_partials = self.frame.chart(coordinates)
        with np.errstate(over="ignore", invalid="ignore"):  # a wild trial step is just refused
            predictions = design.measure(train)
            size = train.norm() if objective.ridge else 0.0

        def gradient() -> Array:
            partials = TangentVector(design.pullback(objective.slopes(predictions))(train))
            if objective.ridge:
                partials += objective.ridge * TangentVector(inner_gradient(train, train))
            return from_partials(partials)

        return objective.misfit(predictions) + objective.ridge * size * size / 2, gradient
