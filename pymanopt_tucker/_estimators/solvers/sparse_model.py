"""The local model of least squares on a sparse array, whose absent entries are zeros."""

from functools import cached_property

from ..._manifolds.frame import Frame
from ..._problems.tensor_svd import SUM_ROUNDING, TensorSVDModel
from ..._solver.stopping import EXACT_FIT, Occasion, Stop
from ..._support.arrays import EPSILON, Array


class SparseSVDModel(TensorSVDModel):
    """The tensor SVD of an array whose stored entries the objective lists.

    The residual is never formed, so the cost shows only half the digits of an exact fit.
    """

    @cached_property
    def projection(self) -> Array:
        return self.frame.constrain(self.jacobian.transpose(self.objective.observations))

    @property
    def error(self) -> float:
        """The relative error, or the least one that rounding lets the cost show."""
        squares = self.objective.observation_norm**2
        return max(2 * self.misfit / squares, SUM_ROUNDING * EPSILON) ** 0.5

    @property
    def reducible_cost(self) -> float:
        # A low rank often explains only a sliver of a sparse array. That sliver is what matters.
        return min(self.cost, self.objective.observation_norm**2 / 2 - self.cost)

    def verdict(self, occasion: Occasion, start: Frame) -> Stop | None:
        """Every entry is observed, if only as a zero, so no spike can grow."""
        return EXACT_FIT if self.fits_exactly else None
