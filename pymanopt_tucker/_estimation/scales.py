"""What is large and what is small for one objective, so that no choice depends on its units."""

import numpy as np

from .._problems.losses import CallableLoss, Loss, PoissonLoss, SquaredLoss
from .._problems.measured import MeasuredModel
from .._problems.objective import Objective
from .._problems.profile import with_offsets
from .._problems.start import rank_one_start, start_values
from .._support.arrays import EPSILON, Array, norm
from .._support.cache import cached_property


class Scales:
    """Losses count from their floor, and are relative to the loss of the zero tensor.

    Any covariates are fitted beside that tensor.

    Attributes:
        objective: The cost, with no penalty.
        is_trivial: Whether the zero tensor already fits the data.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._floor = _floor(objective.loss, objective.observations)
        self._null = self._excess(np.zeros(objective.operator.count))
        if not np.isfinite(self._null).all():  # zero is outside this loss's domain
            mean = objective.mean(objective.observations)
            self._null = self._excess(np.full_like(self._null, mean))
        self._total = float(objective.weighted(self._null).sum())
        self.is_trivial = _is_explained(objective) or not self._total > 0 or objective.gain == 0

    @cached_property
    def parabola(self) -> tuple[float, float]:
        """The curvature κ and the distance s of a parabola that stands for the loss around 0.

        κ is the ridge that halves a well-determined estimate, and s the norm to expect.
        """
        objective, curvature = self.objective, self.objective.gain
        if isinstance(objective.loss, PoissonLoss):  # a few large counts can be most of the loss
            rate = np.exp(objective.mean(objective.loss.start_values(objective.observations)))
            squares = objective.weighted(start_values(objective) ** 2).sum() or 1
            return curvature * float(rate), squares**0.5 / curvature**0.5
        if not isinstance(objective.loss, SquaredLoss):  # the vertex is at the rank-one start
            start = rank_one_start(objective)
            remaining = objective.weighted(self._excess(objective.operator.measure(start))).sum()
            decrease, length = self._total - float(remaining), norm(start.core)
            curvature = 2 * decrease / length / length if decrease > 0 and length else curvature
        return curvature, (2 * self._total) ** 0.5 / curvature**0.5

    def relative(self, decay: float) -> float:
        """A strength of weight decay as a relative loss."""
        curvature, size = self.parabola
        return decay * (curvature * size * size / 2 / self._total)

    def misfit(self, model: MeasuredModel) -> float:
        """A model's relative loss on the observations that it was fitted to."""
        floor = float(model.objective.weighted(self._floor).sum())
        return max(model.misfit - floor, 0.0) / self._total

    def dispersion_at(self, misfit: float) -> float:
        """A relative loss as a mean deviance: under the squared loss, the mean squared error."""
        return 2 * max(misfit, 0.0) * self.objective.mean(self._null)

    def shares(self, predictions: Array, positions: Array | slice = slice(None)) -> Array:
        """Each observation's share of the relative loss on the given ones."""
        objective = self.objective
        weights = objective.weighted(np.ones(len(self._null)))[positions]
        with np.errstate(over="ignore", invalid="ignore"):
            losses = objective.loss.value(predictions, objective.observations[positions])
        # The floor on the divisor serves sparse data, whose held-out part may be all zeros.
        least = 1e-3 * objective.mean(self._null) * weights.sum()
        return (
            weights
            * (losses - self._floor[positions])
            / max(weights @ self._null[positions], least)
        )

    def _excess(self, measurements: Array) -> Array:
        objective = self.objective
        predictions = with_offsets(objective, measurements)
        return objective.loss.value(predictions, objective.observations) - self._floor


def _is_explained(objective: Objective) -> bool:
    """Whether the covariates leave nothing of the observations but rounding."""
    if objective.covariates is None:
        return False
    values = objective.observations
    rest = objective.unexplained(objective.unexplained(values))  # twice, to undo a long sum's error
    is_linear = objective.loss.has_units or not np.ptp(objective.counted(values))
    return is_linear and abs(objective.counted(rest)).max() <= 8 * EPSILON * abs(values).max()


def _floor(loss: Loss, observed: Array) -> Array:
    if not isinstance(loss, CallableLoss):
        return np.broadcast_to(loss.minimum(observed), observed.shape)
    # Bisection on the sign of the slope. An undefined slope means a prediction that is too low.
    reach = np.maximum(2 * abs(observed), 40.0)
    middle = np.zeros_like(observed)
    with np.errstate(all="ignore"):
        for _ in range(30):
            reach = reach / 2
            middle = middle + np.where(loss.slope(middle, observed) > 0, -reach, reach)
    return np.fmin(loss.value(middle, observed), loss.value(observed, observed))
