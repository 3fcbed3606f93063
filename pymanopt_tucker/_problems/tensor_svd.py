"""Least squares on a whole array Y: the tensor SVD.

Every entry is measured once, so the Gauss-Newton operator is a multiple of the identity, and a step
needs no solve. It goes to the projection of Y on the tangent space, which is Algorithm 2 of Luo
and Zhang (JMLR 2023). That projection gives the cost too, by
‖Y − X‖² = ‖Y‖² − 2⟨Y, X⟩ + ‖X‖², so a step reads the array once.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .._support.arrays import EPSILON, Array, norm
from .._support.threads import even_slices, parallel_sum
from .._tensors.tucker import TuckerTensor
from .measured import MeasuredModel

# A difference of sums of squares has too few digits left if it is below this share of them.
CANCELLED = 1e-5
ENTRIES_PER_CHUNK = 2**18
_SUM_ROUNDING = 8  # units in the last place that the sums of squares may be off by
_SPARSE_SETTLED_SHARE = 1e-7


class TensorSVDModel(MeasuredModel):
    """The local model for a full array. H is (1 + ridge)·I."""

    @property
    def _array(self) -> Array:
        return self.objective.observations.reshape(self.frame.point.shape)

    @cached_property
    def _projection(self) -> Array:
        return self.frame.project(self._array)

    @cached_property
    def _misfit_and_rounding(self) -> tuple[float, float]:
        """‖Y − X‖², and the size of what is rounded on the way to it."""
        squares, position = self.objective.observation_norm**2, self.frame.position
        misfit = squares - float((2 * self._projection - position) @ position)
        if misfit > CANCELLED * squares or not self.objective.operator.is_identity:
            return misfit, _SUM_ROUNDING * max(squares, misfit)
        misfit = squared_distance(self.frame.point, self._array)
        return misfit, misfit**0.5 * squares**0.5

    @cached_property
    def misfit(self) -> float:
        return self._misfit_and_rounding[0] / 2

    @cached_property
    def gradient(self) -> Array:
        return self.typical_curvature * self.frame.position - self._projection

    @cached_property
    def resolution(self) -> float:
        return 4 * EPSILON * (self.cost + self._misfit_and_rounding[1])

    @cached_property
    def typical_curvature(self) -> float:
        return 1 + self.objective.ridge

    @property
    def prefers_direct(self) -> bool:
        return False

    @property
    def is_scalar(self) -> bool:
        return True

    def apply(self, step: Array) -> Array:
        return self.typical_curvature * step

    def _terms_at(self, tensor: TuckerTensor) -> tuple[float, Callable[[], Sequence[Array]], float]:
        partials = self.objective.operator.pullback(self.objective.observations)(tensor)
        rest = self.objective.observation_norm**2 / 2 - float(np.vdot(partials[0], tensor.core))
        return rest, lambda: [-part for part in partials], self.typical_curvature

    def preconditioner(self, damping: float) -> None:
        return None


class SparseSVDModel(TensorSVDModel):
    """The same for a sparse array. The objective lists the stored entries, and the rest are zeros.

    The residual is never formed, so the cost shows only half the digits of an exact fit.
    """

    @cached_property
    def _projection(self) -> Array:
        return self.frame.constrain(self.jacobian.transpose(self.objective.observations))

    @property
    def error(self) -> float:
        """The relative error, or the least one that rounding lets the cost show."""
        squares = self.objective.observation_norm**2
        return max(2 * self.misfit / squares, _SUM_ROUNDING * EPSILON) ** 0.5

    @property
    def reducible_cost(self) -> float:
        # A low rank often explains only a sliver of a sparse array. That sliver is what matters.
        return min(self.cost, self.objective.observation_norm**2 / 2 - self.cost)

    @property
    def settled_share(self) -> float:
        return _SPARSE_SETTLED_SHARE

    @property
    def seen_share(self) -> float:
        return 1.0


def squared_distance(tensor: TuckerTensor, array: Array) -> float:
    """‖tensor − array‖², a few slices at a time."""
    core, first, *others = tensor

    def of_slices(rows: slice) -> float:
        difference = TuckerTensor(core, first[rows], *others).to_dense()
        return norm(np.subtract(difference, array[rows], out=difference)) ** 2

    return parallel_sum(of_slices, even_slices(len(array), array.size // ENTRIES_PER_CHUNK))
