"""The local model of the squared loss, whose terms all follow from one vector of residuals."""

from functools import cached_property

import numpy as np

from .._support.arrays import EPSILON, Array
from .measured import MeasuredModel


class LeastSquaresModel(MeasuredModel):
    """The same numbers as its base, in a third of the passes over the observations."""

    @cached_property
    def _residuals(self) -> Array:
        return self.predictions - self.objective.observations

    @cached_property
    def slopes(self) -> Array:
        return self.objective.weighted(self._residuals)

    @cached_property
    def curvatures(self) -> Array:
        weights = self.objective.weights
        return (
            np.broadcast_to(1.0, self.objective.observations.shape) if weights is None else weights
        )

    @cached_property
    def misfit(self) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float((self.slopes * self._residuals).sum()) / 2  # pairwise, unlike BLAS's sum

    @cached_property
    def resolution(self) -> float:
        squares = float(self.predictions @ self.objective.weighted(self.predictions))
        return 4 * EPSILON * (self.cost + (2 * self.misfit) ** 0.5 * squares**0.5)
