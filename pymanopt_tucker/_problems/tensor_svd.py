"""Least squares on a whole array Y: the tensor SVD.

Every entry is measured once, so the Gauss-Newton operator is a multiple of the identity, and a step
needs no solve. It goes to the projection of Y on the tangent space, which is Algorithm 2 of Luo
and Zhang (JMLR 2023). That projection gives the cost too, by
‖Y − X‖² = ‖Y‖² − 2⟨Y, X⟩ + ‖X‖², so a step reads the array once.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .._solver.direct import ScalarSolver, StepSolver
from .._support.arrays import EPSILON, Array, norm
from .._support.threads import even_slices, parallel_sum
from .._tensors.tucker import TuckerTensor
from .tucker_model import TuckerModel

# A difference of sums of squares has too few digits left if it is below this share of them.
CANCELLED = 1e-5
ENTRIES_PER_CHUNK = 2**18
SUM_ROUNDING = 8  # units in the last place that the sums of squares may be off by


class TensorSVDModel(TuckerModel):
    """The local model for a full array. H is (1 + ridge)·I."""

    @property
    def _array(self) -> Array:
        return self.objective.observations.reshape(self.frame.point.shape)

    @cached_property
    def projection(self) -> Array:
        """The coordinates of Y's projection on the tangent space."""
        return self.frame.project(self._array)

    @cached_property
    def _misfit_and_rounding(self) -> tuple[float, float]:
        """‖Y − X‖², and the size of what is rounded on the way to it."""
        squares, position = self.objective.observation_norm**2, self.frame.position
        misfit = squares - float((2 * self.projection - position) @ position)
        if misfit > CANCELLED * squares or not self.objective.operator.is_identity:
            return misfit, SUM_ROUNDING * max(squares, misfit)
        misfit = squared_distance(self.frame.point, self._array)
        return misfit, misfit**0.5 * squares**0.5

    @cached_property
    def misfit(self) -> float:
        return self._misfit_and_rounding[0] / 2

    @cached_property
    def gradient(self) -> Array:
        return self.typical_curvature * self.frame.position - self.projection

    @cached_property
    def resolution(self) -> float:
        return 4 * EPSILON * (self.cost + self._misfit_and_rounding[1])

    @cached_property
    def typical_curvature(self) -> float:
        return 1 + self.objective.ridge

    @property
    def prefers_direct(self) -> bool:
        return True

    def direct_solver(self) -> StepSolver:
        return ScalarSolver(self.typical_curvature)

    def apply(self, step: Array) -> Array:
        return self.typical_curvature * step

    def _terms_at(self, tensor: TuckerTensor) -> tuple[float, Callable[[], Sequence[Array]], float]:
        partials = self.objective.operator.pullback(self.objective.observations)(tensor)
        rest = self.objective.observation_norm**2 / 2 - float(
            np.vdot(partials[0], tensor.core).real
        )
        return rest, lambda: [-part for part in partials], self.typical_curvature

    def preconditioner(self, damping: float) -> None:
        return None


def squared_distance(tensor: TuckerTensor, array: Array) -> float:
    """‖tensor − array‖², a few slices at a time."""
    core, first, *others = tensor

    def of_slices(rows: slice) -> float:
        difference = TuckerTensor(core, first[rows], *others).to_dense()
        return norm(np.subtract(difference, array[rows], out=difference)) ** 2

    return parallel_sum(of_slices, even_slices(len(array), array.size // ENTRIES_PER_CHUNK))
