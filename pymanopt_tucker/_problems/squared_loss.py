"""The local model of the squared loss.

It gives the same numbers as `MeasuredModel`, with less work. The slopes are the residuals and the
curvatures are the weights, so neither is stored. Some designs also have a kernel that returns the
misfit and its gradient in one pass, and keeps no array of the data's size.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .._designs.measurement_operator import Squares
from .._support.arrays import EPSILON, Array
from .._tensors.tucker import TuckerTensor
from .covariates import Curvature
from .measured import MeasuredModel


class SquaredLossModel(MeasuredModel):
    """The model of weighted least squares, with any penalty and any covariates."""

    @cached_property
    def _one_pass(self) -> Squares | None:
        """The result of the design's single pass, or `None` where that does not apply.

        It does not at a core that lacks full rank, as the gradient is then taken at a neighbour.
        """
        if self.objective.covariates or not self._second_order:
            return None
        has_full_rank = self.frame.core is self.frame.point.core
        return self.objective.least_squares(self.frame.point) if has_full_rank else None

    @property
    def slopes(self) -> Array:
        return self.objective.weighted(self.predictions - self.objective.observations)

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.objective.all_weights)

    @cached_property
    def misfit(self) -> float:
        if self._one_pass:
            return float(self._one_pass.residuals) / 2
        with np.errstate(over="ignore", invalid="ignore"):
            squares = self.predictions - self.objective.observations
            squares *= self.objective.weighted(squares)
            return float(squares.sum()) / 2  # NumPy sums pairwise, and so rounds less than BLAS

    def _misfit_gradient(self) -> Array:
        if self._one_pass:
            return self.frame.from_partials(self._one_pass.partials)
        return super()._misfit_gradient()

    @property
    def _squares(self) -> float:
        return float(self._one_pass.measurements) if self._one_pass else super()._squares

    def _terms_at(self, tensor: TuckerTensor) -> tuple[float, Callable[[], Sequence[Array]], float]:
        if not self._one_pass or not (squares := self.objective.least_squares(tensor)):
            return super()._terms_at(tensor)
        return float(squares.residuals) / 2, lambda: squares.partials, self.objective.ridge

    @cached_property
    def resolution(self) -> float:
        """That of the base, with its sum bounded by the Cauchy-Schwarz inequality."""
        return 4 * EPSILON * (self.cost + (2 * self.misfit) ** 0.5 * self._squares**0.5)
