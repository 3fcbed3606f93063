"""The local model of an `Objective`: a sum of losses on linear measurements, and a penalty.

Let J be the design restricted to the tangent space, and W the curvatures of the losses. Then

    gradient = Jᵀ slopes + the penalty's gradient,
    H        = JᵀWJ + the penalty's operator.

For the squared loss this is the least-squares problem of Luo and Zhang (JMLR 2023), and for a
likelihood it is Fisher scoring. None of it depends on how the tensor is stored. A subclass gives J
for its kind of frame, and any shortcuts.
"""

from abc import abstractmethod
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._designs.jacobian import Jacobian, Operator
from .._manifolds.frame import Frame
from .._manifolds.points import arrays_of
from .._solver.model import LocalModel
from .._solver.stationarity import NEARLY_STATIONARY
from .._solver.stopping import EXACT_FIT, Occasion, Stop
from .._support.arrays import EPSILON, Array, mean_of
from .objective import Objective
from .penalties import LocalPenalty
from .verdicts import STUCK_AT_ZERO, spike, unbounded

_SINGLE_RANGE = 1e10  # how far from 1 the curvature may be, if single precision is not to overflow
_EXACT_ROUNDINGS = 4  # a cost within this many rounding errors of its lower bound has reached it
_LONGEST_STEP = 1e3  # relative to the point, where the cost has no curvature to limit a step
_SKETCH_ROWS = 3  # which give each curvature to within a factor of about ten
_FAINT = 1e-9  # the share of the largest curvature below which steps may miss a coordinate
# A decrease is none if it is within this share of the cost and this many of its rounding errors.
_SLIGHT, _ROUNDINGS = 1e-8, 10
_UNFITTED = Stop(
    "slices with small covariates or weights are not fitted",
    converged=False,
    advice="Some slices are measured so much more weakly than others that the steps lose them in "
    "rounding, and they are not fitted. Scale the covariates slice by slice, which keeps the rank.",
)

Self = TypeVar("Self", bound="MeasuredModel")


class MeasuredModel(LocalModel):
    """The model for any design, loss and penalty.

    Args:
        objective: The cost.
        frame: The point.
        second_order: Whether H is sure to be needed. If not, a subclass may have a cheaper way to
            the cost and the gradient than through J.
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
        self.objective, self.second_order = objective, second_order

    def at(self: Self, frame: Frame) -> Self:
        return type(self)(self.objective, frame, self.second_order, self.penalty)

    @property
    @abstractmethod
    def jacobian(self) -> Jacobian:
        """J."""

    @cached_property
    def measurements(self) -> Array:
        """A(X)."""
        return self.jacobian.values()

    @cached_property
    def predictions(self) -> Array:
        """What the loss sees, which is the measurements unless there are other unknowns."""
        return self.measurements

    @cached_property
    def slopes(self) -> Array:
        """The derivative of the cost in each prediction."""
        return self.objective.slopes(self.predictions)

    @cached_property
    def curvatures(self) -> Array:
        """The diagonal of W."""
        if self.objective.loss.is_quadratic:  # its predictions may never be formed
            return self.objective.all_weights
        return self.objective.curvatures(self.predictions)

    @cached_property
    def misfit(self) -> float:
        """The cost without the penalty."""
        return self.objective.misfit(self.predictions)

    @cached_property
    def cost(self) -> float:
        return self.misfit + self.penalty.value

    @cached_property
    def gradient(self) -> Array:
        misfit = self.misfit_gradient()
        return misfit + self.penalty.gradient if self.penalty.strength else misfit

    def misfit_gradient(self) -> Array:
        """Return Jᵀ slopes."""
        return self.frame.constrain(self.jacobian.transpose(self.slopes))

    @property
    def prefers_direct(self) -> bool:
        return self.jacobian.prefers_direct

    @property
    def takes_single_precision(self) -> bool:
        if not self.jacobian.takes_single_precision:
            return False
        return 1 / _SINGLE_RANGE < self.typical_curvature < _SINGLE_RANGE

    @cached_property
    def normal(self) -> Operator:
        """JᵀWJ, which is H without the penalty and the frame's constraint."""
        return self.jacobian.normal(self.curvatures)

    def gram(self) -> Array:
        """Return `normal` as a new matrix."""
        return self.jacobian.gram(self.curvatures)

    def apply(self, step: Array) -> Array:
        image = self.frame.constrain(self.normal(step))
        return image + self.penalty.operator(step) if self.penalty.strength else image

    def matrix(self) -> Array:
        gram = self.gram()
        self.penalty.operator.add_to(gram)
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
    def excess(self) -> float:
        return abs(self.cost - self.objective.minimum)

    @property
    def reducible_cost(self) -> float:
        """The cost against which a gain is measured, without outliers' and a ridge's shares."""
        if self.objective.loss.is_quadratic:
            return self.misfit + self.penalty.reducible_value
        return self.objective.bulk(self.predictions, self.misfit) + self.penalty.reducible_value

    @cached_property
    def resolution(self) -> float:
        """Each prediction is rounded, and its error reaches the cost through its slope."""
        if self.objective.loss.is_quadratic:  # the Cauchy-Schwarz inequality bounds the sum
            rounding = (2 * self.misfit) ** 0.5 * self.squared_predictions() ** 0.5
        else:
            rounding = float(abs(self.slopes) @ abs(self.predictions))
        return 4 * EPSILON * (abs(self.cost) + rounding)

    def squared_predictions(self) -> float:
        """Return the weighted sum of the squared predictions."""
        return float(np.vdot(self.predictions, self.objective.weighted(self.predictions)).real)

    @property
    def fits_exactly(self) -> bool:
        """Whether the cost is at its lower bound, but for rounding. A user's loss has none."""
        return not self.objective.loss.is_own and self.excess <= _EXACT_ROUNDINGS * self.resolution

    @property
    def no_minimum(self) -> Stop | None:
        """The verdict, if the loss is known to fall for ever along the ray through this point."""
        objective, counted = self.objective, self.objective.counted
        if self.penalty.strength or objective.loss.is_quadratic:
            return None
        return objective.loss.no_minimum(counted(self.predictions), counted(objective.observations))

    def verdict(self, occasion: Occasion, start: Frame) -> Stop | None:
        objective = self.objective
        if stop := self.no_minimum:
            return stop
        if self.fits_exactly:
            return EXACT_FIT
        if objective.loss.is_own and (stop := unbounded(self, occasion, start)):
            return stop
        is_plain_completion = objective.operator.indices is not None and not self.penalty.strength
        if occasion is Occasion.SLOW_STEP and is_plain_completion:
            return spike(self._seen_share(), lambda: self.at(start)._seen_share())
        if occasion is Occasion.CONVERGENCE and is_plain_completion and not self.frame.point_norm:
            return STUCK_AT_ZERO
        if occasion is Occasion.CONVERGENCE and self._has_unfitted_slices():
            return _UNFITTED
        return None

    def _has_unfitted_slices(self) -> bool:
        """Whether slices that the design barely sees can still lower the cost.

        Their curvature is lost in the rounding of H, so a run can end without having moved them. A
        gradient step in which each coordinate has its own curvature does move them. The curvatures
        are estimated from random combinations of the rows of J, so the cost itself is the judge.
        """
        objective = self.objective
        has_one_scale = objective.operator.reads_entries and objective.weights is None
        if has_one_scale or objective.other_unknowns or not self.has_chart:
            return False
        rng, roots = np.random.default_rng(0), np.sqrt(self.curvatures)
        mixtures = (roots * rng.standard_normal(roots.shape) for _ in range(_SKETCH_ROWS))
        diagonal = np.mean([self.jacobian.transpose(each) ** 2 for each in mixtures], axis=0)
        is_faint = (diagonal > 0) & (diagonal < _FAINT * diagonal.max())
        if not is_faint.any():
            return False
        gradient = self.jacobian.transpose(self.slopes)
        step = -gradient / np.where(is_faint, diagonal + objective.ridge, np.inf)
        curvature = float(step @ (self.normal(step) + objective.ridge * step))
        if not curvature > 0:
            return False
        step *= -float(gradient @ step) / curvature
        pairs = zip(arrays_of(self.frame.chart(step)[0]), arrays_of(self.frame.regular_point))
        if all(np.allclose(*pair, rtol=NEARLY_STATIONARY, atol=0) for pair in pairs):
            return False
        cost, _ = self.in_chart(step)
        return self.cost - cost > _SLIGHT * self.excess + _ROUNDINGS * self.resolution

    def _seen_share(self) -> float:
        """Return the root mean square of the observed entries over that of all entries."""
        seen = self.squared_predictions() ** 0.5 / self.objective.gain**0.5
        return seen / (self.frame.point_norm or np.nan)


def least_curvature(model: LocalModel) -> float:
    """A floor for the typical curvature, as a loss that is linear here sets no step length."""
    return model.gradient_norm / (_LONGEST_STEP * model.frame.point_norm or np.inf)
