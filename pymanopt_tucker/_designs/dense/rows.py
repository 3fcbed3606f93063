"""What regression needs from a stack of arrays, wherever the stack is kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from ..._support.arrays import Array, Shape

SKETCHES_HELD = 4  # sets of sketches for which there must be room, as several points are kept


class RowMap(Protocol):
    """A linear map from an array to `size` numbers, such as its sketches."""

    size: int
    dtype: np.dtype  # of the map's own numbers

    def __call__(self, arrays: Array) -> Array:
        """One row of numbers for each of the stacked arrays."""

    def restricted(self, slices: Sequence[slice]) -> tuple["RowMap", list[range]]:
        """The map on some entries of an array, and the columns to which those contribute."""


class Rows(ABC):
    """A matrix M too large to copy, whose rows are arrays of one shape.

    Both the covariates and their sketches are held like this.

    Attributes:
        shape: The number of rows, then the shape of one.
        dtype: That in which the rows are worked on. If it is complex, Mᵀ is conjugated.
    """

    shape: Shape
    dtype: np.dtype = np.dtype(float)

    @abstractmethod
    def squared_norms(self) -> Array:
        """The sum of squares of each row."""

    @abstractmethod
    def times(self, vector: Array) -> Array:
        """M vector, for a flat vector or for the columns of a matrix."""

    @abstractmethod
    def transposed_times(self, values: Array) -> Array:
        """Mᵀ values, as a flat vector, or as one column for each column of values."""

    def normal_times(self, weights: Array, vector: Array) -> Array:
        """Mᵀ diag(weights) M vector, in one read of M."""
        return self.summed(partial(_normal_term, vector), weights)

    @abstractmethod
    def gram(self, weights: Array) -> Array:
        """Mᵀ diag(weights) M, for weights that are not negative."""

    @abstractmethod
    def mapped(self, row_map: RowMap) -> "Rows":
        """The image of each row under a linear map."""

    @abstractmethod
    def summed(self, term: Callable[[Array, Array], Array], values: Array) -> Array:
        """The sum over chunks of `term(flat rows, their values)`."""

    @abstractmethod
    def minus(self, offset: Array) -> "Rows":
        """These rows with one array subtracted from each, as they are read."""


def _normal_term(vector: Array, matrix: Array, weights: Array) -> Array:
    return np.dot((weights * np.dot(matrix, vector)).conj(), matrix).conj()
