"""The local model of an `Objective`: a sum of losses on linear measurements, and a penalty.

Let J be the design restricted to the tangent space, and W the curvatures of the losses. Then

    gradient = Jᵀ slopes + the penalty's gradient,
    H        = JᵀWJ + the penalty's operator.

For the squared loss this is the least-squares problem of Luo and Zhang (JMLR 2023), and for a
likelihood it is Fisher scoring.

Scalar covariates Q are not unknowns of the step. Their coefficients are the best ones at every
tensor (`profile.py`), and that takes WQ(QᵀWQ)⁺QᵀW from W, as in Kaufman's (1975) form of variable
projection.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._designs.jacobian import Jacobian, Operator
from .._designs.measurement_operator import Pullback, weingarten_map
from .._manifolds.frame import Frame
from .._solver.model import LocalModel
from .._solver.stopping import NO_COUNTS, SEPARABLE, Stop
from .._support.arrays import EPSILON, Array, mean_of
from .._tensors.tucker import TuckerTensor
from .covariates import Curvature, Information
from .objective import Objective
from .penalties import LocalPenalty, Penalty, half_squared_norm
from .profile import best_coordinates

# `settled_share` grows with the number of observations, as steps get dearer. Even its upper bound
# is far below the statistical error.
_SETTLED_PER_OBSERVATION = 1e-10
_SETTLED_SHARES = 1e-7, 1e-5
_SINGLE_RANGE = 1e10  # how far from 1 the curvature may be, if single precision is not to overflow
_EXACT_ROUNDINGS = 4  # a cost within this many rounding errors of its lower bound has reached it
_LONGEST_STEP = 1e3  # relative to the point, where the cost has no curvature to limit a step


class MeasuredModel(LocalModel):
    """The model for any design, loss and penalty. `model_of` may pick a faster subclass.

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
        """The model at the same tensor for another penalty, which reuses the measurements."""
        if penalty is self.objective.penalty:
            return self
        model = self._successor(replace(self.objective, penalty=penalty), self.frame)
        if "measurements" in vars(self):
            model.measurements = self.measurements
        return model

    def _successor(self, objective: Objective, frame: Frame) -> "MeasuredModel":
        """A nearby model, whose penalty and coefficients start from those found here."""
        model = type(self)(objective, frame, self._second_order, self.penalty)
        model._nearby_coordinates = vars(self).get("coordinates")
        return model

    @cached_property
    def jacobian(self) -> Jacobian:
        return self.objective.operator.linearize(self.frame)

    @cached_property
    def measurements(self) -> Array:
        """A(X)."""
        if self._second_order:
            return self.jacobian.values()
        return self.objective.operator.measure(self.frame.point)

    @cached_property
    def coordinates(self) -> Array:
        """The best coefficients of the covariates at this tensor, in their orthogonal basis."""
        return best_coordinates(self.objective, self.measurements, self._nearby_coordinates)

    @cached_property
    def predictions(self) -> Array:
        """What the loss sees: the measurements, plus what any covariates add."""
        if covariates := self.objective.covariates:
            return self.measurements + covariates.offsets(self.coordinates)
        return self.measurements

    @cached_property
    def slopes(self) -> Array:
        """The derivative of the cost in each prediction."""
        return self.objective.slopes(self.predictions)

    @cached_property
    def curvature(self) -> Curvature:
        """W."""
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
        """Jᵀ slopes, before the frame's constraint."""
        if self._second_order:
            return self.jacobian.transpose(self.slopes)
        tensor = TuckerTensor(self.frame.core, *self.frame.factors)
        return self.frame.from_partials(self.pullback(tensor))

    @cached_property
    def pullback(self) -> Pullback:
        """The function that takes any tensor Z to the gradient of ⟨A*(slopes), Z⟩ in its parts."""
        return self.objective.operator.pullback_at(self.slopes, self.frame.point.rank)

    @property
    def prefers_direct(self) -> bool:
        return self.jacobian.prefers_direct

    @property
    def takes_single_precision(self) -> bool:
        if self.objective.covariates:  # their share of H may nearly cancel the rest
            return False
        if not self.jacobian.takes_single_precision:
            return False
        return 1 / _SINGLE_RANGE < self.typical_curvature < _SINGLE_RANGE

    @cached_property
    def _information(self) -> Information:
        assert self.objective.covariates is not None
        return Information(self.objective.covariates, self.curvature)

    @property
    def _has_coefficients_per_response(self) -> bool:
        """Whether each of a sample's measurements has coefficients of its own, as classes do."""
        return self.objective.covariates is not None and self.objective.covariates.width > 1

    @cached_property
    def _explained(self) -> Array:
        """The matrix V, with a row per covariate, whose VᵀV the covariates take from H."""
        return np.array([self.jacobian.transpose(root) for root in self._information.roots()])

    @cached_property
    def _normal(self) -> Operator:
        """H without the penalty and the frame's constraint.

        A few coefficients are a correction of low rank to the design's fused kernel. Many are
        eliminated between the products with J and with Jᵀ.
        """
        jacobian, curvature = self.jacobian, self.curvature
        if self._has_coefficients_per_response:
            residuals = self._information.residuals
            return lambda step: jacobian.transpose(curvature(residuals(jacobian.times(step))))
        normal = jacobian.normal(curvature.diagonal)
        if not self.objective.covariates:
            return normal
        explained = self._explained
        return lambda step: normal(step) - explained @ step @ explained

    def apply(self, step: Array) -> Array:
        image = self.frame.constrain(self._normal(step))
        return image + self.penalty.operator(step) if self.penalty.strength else image

    def matrix(self) -> Array:
        if self._has_coefficients_per_response:
            return super().matrix()
        gram = self.jacobian.gram(self.curvatures)
        self.penalty.operator.add_to(gram)
        if self.objective.covariates:
            gram -= self._explained.T @ self._explained
        return self.frame.constrain(self.frame.constrain(gram).T)

    def preconditioner(self, damping: float) -> Operator | None:
        """The design's, or failing that the inverse of a penalty whose curvature is uneven."""
        added = self.penalty.operator.plus(damping)
        inverse = self.jacobian.preconditioner(self.curvatures, added)
        if inverse is None and added.core is not None:
            inverse = added.plus(self.typical_curvature).inverse()
        if inverse is None:
            return None
        return lambda residual: self.frame.constrain(inverse(residual))

    @cached_property
    def typical_curvature(self) -> float:
        mean = self.objective.operator.gain * mean_of(self.curvatures) + self.objective.ridge
        return max(mean, least_curvature(self)) or 1.0

    @property
    def has_chart(self) -> bool:
        return not self.penalty.decay  # weight decay is computed only at orthonormal factors

    @property
    def excess(self) -> float:
        return abs(self.cost - self.objective.minimum)

    @property
    def reducible_cost(self) -> float:
        """The excess, but for outliers and a ridge, which can be most of it and hardly change."""
        if self.objective.loss.is_quadratic:  # its predictions may never have been formed
            return self.excess if self.penalty.decay else self.misfit
        bulk = self.objective.bulk(self.predictions, self.misfit)
        return bulk + self.penalty.value if self.penalty.decay else bulk

    @property
    def settled_share(self) -> float:
        least, most = _SETTLED_SHARES
        return float(np.clip(_SETTLED_PER_OBSERVATION * self.objective.count, least, most))

    @cached_property
    def resolution(self) -> float:
        """Each prediction is rounded, and its error reaches the cost through its slope."""
        return 4 * EPSILON * (abs(self.cost) + float(abs(self.slopes) @ abs(self.predictions)))

    @property
    def seen_share(self) -> float:
        objective = self.objective
        if self.penalty.strength or objective.operator.indices is None or not self.point_norm:
            return super().seen_share
        return self._squares**0.5 / objective.gain**0.5 / self.point_norm

    @property
    def _squares(self) -> float:
        """The weighted sum of the squared predictions."""
        return float(self.predictions @ self.objective.weighted(self.predictions))

    @property
    def fits_exactly(self) -> bool:
        if self.objective.loss.is_own:  # its lower bound is not known
            return False
        return self.excess <= _EXACT_ROUNDINGS * self.resolution

    @property
    def no_minimum(self) -> Stop | None:
        objective, loss = self.objective, self.objective.loss
        if self.penalty.strength:
            return None
        counted = objective.counted
        if loss.has_classes and loss.separates(
            counted(self.predictions), counted(objective.observations)
        ):
            return SEPARABLE
        if loss.has_counts and not objective.observation_norm:
            are_rates_negligible = counted(self.predictions).max() < np.log(EPSILON)
            return NO_COUNTS if are_rates_negligible else None
        return None

    @property
    def is_users_cost(self) -> bool:
        return self.objective.loss.is_own

    @cached_property
    def _exact_normal(self) -> Operator:
        """JᵀWJ for the loss's true curvatures, where H may assume others."""
        return self.jacobian.normal(self.objective.exact_curvatures(self.predictions))

    def hessian(self, step: Array) -> Array:
        """The exact Riemannian Hessian applied to a step, with no covariates and no decay."""
        normal = self.frame.constrain(self._exact_normal(step))
        return normal + self.objective.ridge * step + self._weingarten(step)

    def in_chart(self, coordinates: Array) -> tuple[float, Callable[[], Array]]:
        tensor = self.frame.chart(coordinates)
        misfit, partials, ridge = self._terms_at(tensor)
        squares, of_squares = half_squared_norm(tensor) if ridge else (0.0, None)

        def gradient() -> Array:
            total = partials() if of_squares is None else of_squares() * ridge + partials()
            return self.frame.constrain(self.frame.from_partials(total))

        return misfit + ridge * squares, gradient

    def _terms_at(self, tensor: TuckerTensor) -> tuple[float, Callable[[], Sequence[Array]], float]:
        """Split the cost at a tensor, whose factors may be any, as rest + c·½‖X‖².

        It returns the rest, a function for the rest's partial derivatives, and c. Here the rest is
        the misfit and c the ridge, but a subclass may have a cheaper split.
        """
        there = type(self)(self.objective, Frame(tensor), second_order=False)
        there._nearby_coordinates = vars(self).get("coordinates")
        return there.misfit, lambda: there.pullback(tensor), self.objective.ridge

    @cached_property
    def _weingarten(self) -> Operator:
        """The manifold's share of the Hessian. A ridge has none, as its gradient is tangent."""
        gradient = self.gradient - self.penalty.gradient
        return weingarten_map(self.frame, self.pullback, gradient)


def least_curvature(model: LocalModel) -> float:
    """A floor for the typical curvature, as a loss that is linear here sets no step length."""
    return model.gradient_norm / (_LONGEST_STEP * model.point_norm or np.inf)
