"""The local model of an `Objective`."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._designs.jacobian import Jacobian, Operator
from .._designs.measurement_operator import Pullback, weingarten_map
from .._manifold.frame import Frame
from .._solver.model import LocalModel
from .._solver.stopping import NO_COUNTS, SEPARABLE, Stop
from .._support.arrays import EPSILON, Array, mean_of
from .._support.cache import cached_property
from .._tensors.tucker import TuckerTensor
from .covariates import Curvature, Information
from .objective import Objective
from .penalties import LocalPenalty, Penalty, half_squared_norm
from .profile import best_coordinates

# The bounds of `settled_share`. Even the upper one is far below the statistical error.
_SETTLED_SHARES = 1e-7, 1e-5
_SETTLED_PER_OBSERVATION = 1e-10
_LONGEST_STEP = 1e3  # relative to the point, where the cost has no curvature to limit a step


class MeasuredModel(LocalModel):
    """With the design's Jacobian J and the loss's curvatures W, H is JᵀWJ + the penalty's term.

    Eliminating the coefficients of covariates Q takes WQ(QᵀWQ)⁺QᵀW from W.

    Args:
        objective: The cost.
        frame: The point.
        second_order: Whether H is sure to be needed. The cost and the gradient then come from J
            too; otherwise they come from the design, for which that may be cheaper.
        previous: The penalty at a nearby point, from which the one here can start.
    """

    def __init__(
        self,
        objective: Objective,
        frame: Frame,
        second_order: bool = True,
        previous: LocalPenalty | None = None,
    ) -> None:
        self.penalty = objective.penalty.at(frame, previous)
        super().__init__(self.penalty.frame)
        self.objective = objective
        self._second_order = second_order
        self._nearby_coordinates: Array | None = None

    def at(self, frame: Frame) -> "MeasuredModel":
        return self._successor(self.objective, frame)

    def under(self, penalty: Penalty) -> "MeasuredModel":
        """The model at the same tensor for another penalty."""
        if penalty is self.objective.penalty:
            return self
        model = self._successor(replace(self.objective, penalty=penalty), self.frame)
        if "measurements" in vars(self):
            model.measurements = self.measurements
        return model

    def _successor(self, objective: Objective, frame: Frame) -> "MeasuredModel":
        model = type(self)(objective, frame, self._second_order, self.penalty)
        model._nearby_coordinates = vars(self).get("coordinates")
        return model

    @cached_property
    def jacobian(self) -> Jacobian:
        return self.objective.operator.linearize(self.frame)

    @cached_property
    def measurements(self) -> Array:
        if self._second_order:
            return self.jacobian.values()
        return self.objective.operator.measure(self.frame.point)

    @cached_property
    def coordinates(self) -> Array:
        """Those of the covariates."""
        return best_coordinates(self.objective, self.measurements, self._nearby_coordinates)

    @cached_property
    def predictions(self) -> Array:
        if covariates := self.objective.covariates:
            return self.measurements + covariates.offsets(self.coordinates)
        return self.measurements

    @property
    def _arguments(self) -> tuple[Array, Array]:
        return self.predictions, self.objective.observations

    @cached_property
    def slopes(self) -> Array:
        """The derivative of the cost in each prediction."""
        return self.objective.slopes(self.predictions)

    @cached_property
    def curvature(self) -> Curvature:
        return self.objective.curvature(self.predictions)

    @property
    def curvatures(self) -> Array:
        """The diagonal of W."""
        return self.curvature.diagonal

    @cached_property
    def misfit(self) -> float:
        """The cost without the penalty."""
        return self.objective.misfit(self.predictions)

    @cached_property
    def cost(self) -> float:
        return self.misfit + self.penalty.value

    @cached_property
    def gradient(self) -> Array:
        misfit = self.frame.constrain(self._misfit_gradient())
        return misfit + self.penalty.gradient if self.penalty.strength else misfit

    def _misfit_gradient(self) -> Array:
        if self._second_order:
            return self.jacobian.transpose(self.slopes)
        tensor = TuckerTensor(self.frame.core, *self.frame.factors)
        return self.frame.from_partials(self.pullback(tensor))

    @cached_property
    def pullback(self) -> Pullback:
        """Takes any tensor to the partial derivatives of its product with A*(slopes)."""
        return self.objective.operator.pullback_at(self.slopes, self.frame.point.rank)

    @property
    def prefers_direct(self) -> bool:
        return self.jacobian.prefers_direct

    @property
    def takes_single_precision(self) -> bool:
        if self.objective.covariates:  # their share of H may nearly cancel the rest
            return False
        return self.jacobian.takes_single_precision and 1e-10 < self.typical_curvature < 1e10

    @cached_property
    def _information(self) -> Information:
        assert self.objective.covariates is not None
        return Information(self.objective.covariates, self.curvature)

    @property
    def _is_wide(self) -> bool:
        """Whether a sample's measurements each have coefficients, as do those of a softmax."""
        return self.objective.covariates is not None and self.objective.covariates.width > 1

    @cached_property
    def _shares(self) -> Array:
        """The rows v for which eliminating the coefficients takes Σ vvᵀ from H."""
        return np.array([self.jacobian.transpose(root) for root in self._information.roots()])

    @cached_property
    def _normal(self) -> Operator:
        jacobian, curvature = self.jacobian, self.curvature
        if self._is_wide:
            residuals = self._information.residuals
            return lambda step: jacobian.transpose(curvature(residuals(jacobian.times(step))))
        normal = jacobian.normal(curvature.diagonal)
        if not self.objective.covariates:
            return normal
        shares = self._shares
        return lambda step: normal(step) - shares @ step @ shares

    def apply(self, step: Array) -> Array:
        image = self.frame.constrain(self._normal(step))
        return image + self.penalty.operator(step) if self.penalty.strength else image

    def matrix(self) -> Array:
        if self._is_wide:
            return super().matrix()
        gram = self.jacobian.gram(self.curvatures)
        self.penalty.operator.add_to(gram)
        if self.objective.covariates:
            gram -= self._shares.T @ self._shares
        return self.frame.constrain(self.frame.constrain(gram).T)

    def preconditioner(self, damping: float) -> Operator | None:
        added = self.penalty.operator.plus(damping)
        inverse = self.jacobian.preconditioner(self.curvatures, added)
        if inverse is None and added.core is not None:
            inverse = added.plus(self.typical_curvature).inverse()
        return inverse and (lambda residual: self.frame.constrain(inverse(residual)))

    @cached_property
    def typical_curvature(self) -> float:
        mean = self.objective.operator.gain * mean_of(self.curvatures) + self.objective.ridge
        return max(mean, least_curvature(self)) or 1.0

    @property
    def has_chart(self) -> bool:
        return not self.penalty.decay

    @property
    def excess(self) -> float:
        return abs(self.cost - self.objective.minimum)

    @property
    def reducible_cost(self) -> float:
        # A ridge can be most of the cost, and hardly change.
        return self.excess if self.penalty.decay else abs(self.excess - self.penalty.value)

    @property
    def settled_share(self) -> float:
        # Where observations are few, steps are cheap, and a slow tail is followed further.
        least, most = _SETTLED_SHARES
        return float(np.clip(_SETTLED_PER_OBSERVATION * self.objective.count, least, most))

    @cached_property
    def resolution(self) -> float:
        # Each prediction is rounded, and reaches the cost through its slope.
        return 4 * EPSILON * (abs(self.cost) + float(abs(self.slopes) @ abs(self.predictions)))

    @property
    def seen_share(self) -> float:
        objective = self.objective
        if self.penalty.strength or objective.operator.indices is None or not self.point_norm:
            return super().seen_share
        return self._squares**0.5 / objective.gain**0.5 / self.point_norm

    @property
    def _squares(self) -> float:
        return float(self.predictions @ self.objective.weighted(self.predictions))

    @property
    def fits_exactly(self) -> bool:
        bounded = not self.objective.loss.is_own
        return bounded and self.excess <= 4 * self.resolution

    @property
    def no_minimum(self) -> Stop | None:
        loss, counted = self.objective.loss, self.objective.counted
        if self.penalty.strength:
            return None
        if loss.has_classes and loss.separates(*map(counted, self._arguments)):
            return SEPARABLE
        if loss.has_counts and not self.objective.observation_norm:
            return NO_COUNTS if counted(self.predictions).max() < np.log(EPSILON) else None
        return None

    @property
    def is_users_cost(self) -> bool:
        return self.objective.loss.is_own

    @cached_property
    def _exact_normal(self) -> Operator:
        return self.jacobian.normal(self.objective.exact_curvatures(self.predictions))

    def hessian(self, step: Array) -> Array:
        """The exact Riemannian Hessian applied to a step, with no covariates and no decay."""
        normal = self.frame.constrain(self._exact_normal(step))
        return normal + self.objective.ridge * step + self.weingarten(step)

    def in_chart(self, coordinates: Array) -> tuple[float, Callable[[], Array]]:
        tensor = self.frame.chart(coordinates)
        misfit, partials, ridge = self._terms_at(tensor)
        squares, of_squares = half_squared_norm(tensor) if ridge else (0.0, None)

        def gradient() -> Array:
            total = partials() if of_squares is None else of_squares() * ridge + partials()
            return self.frame.constrain(self.frame.from_partials(total))

        return misfit + ridge * squares, gradient

    def _terms_at(self, tensor: TuckerTensor) -> tuple[float, Callable[[], Sequence[Array]], float]:
        """The cost less a multiple of ½‖X‖², its partial derivatives, and that multiple."""
        there = type(self)(self.objective, Frame(tensor), second_order=False)
        there._nearby_coordinates = vars(self).get("coordinates")
        return there.misfit, lambda: there.pullback(tensor), self.objective.ridge

    @cached_property
    def _weingarten(self) -> Operator:
        # The ridge's gradient is tangent everywhere, so it adds nothing to the curvature.
        gradient = self.gradient - self.penalty.gradient
        return weingarten_map(self.frame, self.pullback, gradient)

    def weingarten(self, step: Array) -> Array:
        return self._weingarten(step).astype(step.dtype, copy=False)


def least_curvature(model: LocalModel) -> float:
    """A floor for the typical curvature, as a loss that is linear here sets no step length."""
    return model.gradient_norm / (_LONGEST_STEP * model.point_norm or np.inf)
