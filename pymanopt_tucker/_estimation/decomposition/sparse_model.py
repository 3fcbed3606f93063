"""Least squares on a sparse array whose other entries are zeros: the local model, and a start."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse

from ..._designs.measurement_operator import MeasurementOperator
from ..._manifold.frame import Frame
from ..._solver.model import LocalModel
from ..._support.arrays import EPSILON, Array, Shape, norm
from ..._support.cache import cached_property
from ..._tensors.subspaces import leading_eigenvectors


class SparseSVDModel(LocalModel):
    """H is the identity, and the projection of the array is Jᵀ of its stored values.

    Args:
        operator: Those of the stored entries.
        values: The stored values, of norm 1.
        frame: The point.
    """

    resolution = 8 * EPSILON  # the cost is a difference of numbers near 1
    typical_curvature = 1.0

    def __init__(self, operator: MeasurementOperator, values: Array, frame: Frame) -> None:
        super().__init__(frame)
        self._operator, self._values = operator, values

    def at(self, frame: Frame) -> "SparseSVDModel":
        return SparseSVDModel(self._operator, self._values, frame)

    @cached_property
    def _projection(self) -> Array:
        return self.frame.constrain(self._operator.linearize(self.frame).transpose(self._values))

    @cached_property
    def cost(self) -> float:
        position = self.frame.position
        return (1 - float((2 * self._projection - position) @ position)) / 2

    @cached_property
    def gradient(self) -> Array:
        return self.frame.position - self._projection

    @property
    def error(self) -> float:
        """The relative error, or the least one that rounding lets the cost show."""
        return max(2 * self.cost, self.resolution) ** 0.5

    @property
    def prefers_direct(self) -> bool:
        return False

    @property
    def is_scalar(self) -> bool:
        return True

    def apply(self, step: Array) -> Array:
        return step.copy()


def leading_factors(columns: Array, shape: Shape, values: Array, rank: Shape) -> list[Array]:
    """Each unfolding's leading singular vectors, with the entries weighted by the factors so far.

    On their own, the factors of a thin array can sit on slices that share no entry. A sequential
    HOSVD would fill the array in. Scaling a mode's slices by their leverage draws the next factor
    to the same entries, and changes no subspace of an array of this rank.
    """
    factors = []
    for mode, column in enumerate(columns):
        others = [k for k in range(len(shape)) if k != mode]
        fibres, count = _numbered(columns[others], [shape[k] for k in others])
        matrix = scipy.sparse.csr_array((values, (fibres, column)), shape=(count, shape[mode]))
        factors.append(leading_eigenvectors(partial(_gram_times, matrix), shape[mode], rank[mode]))
        values = values * np.linalg.norm(factors[-1], axis=1)[column]
        values /= norm(values) or 1
    return factors


def _gram_times(matrix: scipy.sparse.csr_array, block: Array) -> Array:
    return matrix.T @ (matrix @ block)


def _numbered(columns: Array, sizes: Sequence[int]) -> tuple[Array, int]:
    """A number for each combination of indices, and their bound, which is at most their count."""
    numbers, count = np.zeros(columns.shape[1], np.int64), 1
    for column, size in zip(columns, sizes):
        numbers, count = numbers * size + column, count * size
        if count > len(numbers):
            distinct, numbers = np.unique(numbers, return_inverse=True)
            count = len(distinct)
    return numbers, count
