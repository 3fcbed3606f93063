"""What is large and what is small for one cost, so that no choice depends on the data's units."""

from functools import cached_property

import numpy as np

from ..._problems.penalties import Ridge
from ..._problems.start import start_values
from ..._support.arrays import EPSILON, Array, norm
from ..rules import RULES
from .profile import ProfiledObjective
from .weight_decay import POWER, WeightDecay

_ALL = slice(None)
_ROUNDING = 8 * EPSILON  # of the largest observation
_MULTIPLES = 4.0 ** np.arange(-20, 21)  # that are tried along a direction whose length is unknown


class Scales:
    """The deviances of a cost, and a parabola that stands for it around the zero tensor.

    A *deviance* is an observation's weighted loss above the least that any prediction attains.

    Attributes:
        objective: The cost, with no penalty.
        null_predictions: Those of the zero tensor, with any covariates fitted beside it.
        null_deviances: The deviances of those predictions.
    """

    def __init__(self, objective: ProfiledObjective) -> None:
        self.objective, observed = objective, objective.observations
        self._floors = np.broadcast_to(objective.loss.minimum(observed), observed.shape)
        self.null_predictions = objective.with_offsets(np.zeros(len(observed)))
        self.null_deviances = self.deviances(self.null_predictions)
        if not np.isfinite(self.null_deviances).all():  # zero is outside this loss's domain
            self.null_predictions = np.full(len(observed), objective.mean(observed))
            self.null_deviances = self.deviances(self.null_predictions)

    def deviances(self, predictions: Array, positions: Array | slice = _ALL) -> Array:
        """Return those of the observations at some positions, from their predictions."""
        objective = self.objective
        with np.errstate(over="ignore", invalid="ignore"):
            losses = objective.loss.value(predictions, objective.observations[positions])
            return objective.all_weights[positions] * (losses - self._floors[positions])

    def bulk(self, predictions: Array, positions: Array) -> float:
        """Return the sum of some deviances, less what outliers add to it (`Loss.bulk`)."""
        objective = self.objective
        total = float(self.deviances(predictions, positions).sum())
        if not np.isfinite(total):
            return np.inf
        observed, weights = objective.observations[positions], objective.all_weights[positions]
        return min(max(total, 0.0), objective.loss.bulk(predictions, observed, weights))

    def distance(self, predictions: Array, positions: Array) -> float:
        """Return how far a tensor is from the truth, if none of its held-out loss is noise."""
        of_all_the_data = self.bulk(predictions, positions) * self.objective.count / len(positions)
        return (2 * of_all_the_data) ** 0.5 / self.curvature**0.5  # as it is about ½κ·distance²

    def dispersion(self, predictions: Array) -> float:
        """Return twice the mean deviance: under the squared loss, the mean squared error."""
        total = max(float(self.deviances(predictions).sum()), 0.0)
        return 2 * total / float(self.objective.all_weights.sum())

    @property
    def is_trivial(self) -> bool:
        """Whether the zero tensor leaves nothing to fit."""
        objective = self.objective
        return not self.null_deviances.sum() > 0 or objective.gain == 0 or _is_explained(objective)

    @property
    def curvature(self) -> float:
        """κ, the mean eigenvalue of the loss's Hessian. A ridge of κ halves an estimate."""
        return self._parabola[0]

    @property
    def size(self) -> float:
        """s, the norm that a tensor would have if it explained the observations."""
        return self._parabola[1]

    def decay(self, strength: float) -> WeightDecay:
        """Return weight decay of strength λ, with δ such that it always shrinks noise alike."""
        floor = RULES.floor * strength ** ((1 + POWER) / len(self.objective.operator.shape))
        return WeightDecay(strength, floor, self.curvature, self.size)

    def ridge(self, strength: float) -> Ridge:
        """Return the ridge of so many times κ."""
        return Ridge(strength * self.curvature)

    @cached_property
    def _parabola(self) -> tuple[float, float]:
        """The parabola has its vertex where every observation is predicted by its start value.

        Its curvature is the secant's, since that at zero says little of a robust loss.
        """
        objective = self.objective
        change, null = start_values(objective), self.null_predictions
        if objective.loss.is_own:  # its start values give a direction, but no length
            change = change * min(_MULTIPLES, key=lambda size: self._deviance(null + size * change))
        length = norm(np.sqrt(objective.all_weights) * change)
        if not (length and objective.gain):
            return 1.0, 1.0
        vertex = objective.with_offsets(change) if objective.covariates else null + change
        decrease = float(self.null_deviances.sum()) - self._deviance(vertex)
        secant = 2 * decrease / length / length if decrease > 0 else 1.0
        loss = objective.loss
        variances = loss.variance(loss.expected(loss.start_values(objective.observations)))
        if variances is not None:  # a few huge counts can be nearly all of the decrease
            highest = np.quantile(objective.counted(variances), 1 - RULES.huge_counts)
            secant = min(secant, objective.mean(np.minimum(variances, highest)))
        return secant * objective.gain, length / objective.gain**0.5

    def _deviance(self, predictions: Array) -> float:
        total = float(self.deviances(predictions).sum())
        return np.inf if np.isnan(total) else total


def _is_explained(objective: ProfiledObjective) -> bool:
    """Whether the covariates leave nothing of the observations but rounding."""
    if objective.covariates is None:
        return False
    values = objective.observations
    rest = objective.unexplained(objective.unexplained(values))  # twice, to undo a long sum's error
    is_linear = objective.loss.has_units or not np.ptp(objective.counted(values))
    return is_linear and abs(objective.counted(rest)).max() <= _ROUNDING * abs(values).max()
