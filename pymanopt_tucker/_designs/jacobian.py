"""A design restricted to one tangent space: the Jacobian J of a Gauss-Newton step.

The step solves (JᵀWJ + D) ξ = −g, where W holds the loss's curvature in each measurement, and D is
what a penalty and damping add.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._manifolds.frame import Frame
from .._support.arrays import Array
from .._tensors.algebra import flatten

Operator = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """The operator D that a penalty and damping add to JᵀWJ.

    Attributes:
        frame: The tangent space.
        shift: A multiple of the identity.
        core: If given, it multiplies the first of the frame's `arguments`, entry by entry.
        rows: With `core`, for each further one, the symmetric matrix that multiplies its rows.
    """

    frame: Frame
    shift: float
    core: Array | None = None
    rows: Sequence[Array] = ()

    def plus(self, shift: float) -> "BlockDiagonal":
        """This operator with a further multiple of the identity."""
        return replace(self, shift=self.shift + shift)

    def __call__(self, step: Array) -> Array:
        if self.core is None:
            return self.shift * step
        first, *others = self._spans
        diagonal = self._diagonal if step.dtype == float else self._single_diagonal
        moves = (step[span].reshape(-1, len(rows)) for span, rows in zip(others, self.rows))
        products = (move @ rows + self.shift * move for move, rows in zip(moves, self.rows))
        return flatten([diagonal.ravel() * step[first], *products], step.dtype)

    def add_to(self, matrix: Array) -> None:
        """Add this operator to a matrix, in place."""
        matrix[np.diag_indices_from(matrix)] += self.shift
        if self.core is not None:
            matrix[np.diag_indices(self.core.size)] += self.core.ravel()
            for span, rows in zip(self._spans[1:], self.rows):
                height = (span.stop - span.start) // len(rows)
                matrix[span, span] += np.kron(np.eye(height), rows)

    def inverse(self) -> "BlockDiagonal":
        if self.core is None:
            return replace(self, shift=1 / self.shift)
        rows = [np.linalg.inv(rows + self.shift * np.eye(len(rows))) for rows in self.rows]
        return BlockDiagonal(self.frame, 0.0, 1 / self._diagonal, rows)

    @cached_property
    def _spans(self) -> list[slice]:
        return list(self.frame.arguments.values())

    @cached_property
    def _diagonal(self) -> Array:
        assert self.core is not None
        return self.core + self.shift if self.shift else self.core

    @cached_property
    def _single_diagonal(self) -> Array:
        return self._diagonal.astype(np.float32)


class Jacobian(ABC):
    """The matrix J that takes a frame's coordinates to measurements.

    J ignores the frame's constraint, so the caller applies `Frame.constrain`. A subclass says which
    kind of frame it needs. Coordinates are real, so where measurements are complex, Jᵀ is the
    transpose for their inner product Re⟨·,·⟩.

    Attributes:
        takes_single_precision: Whether `normal` is faster on a step in single precision.
    """

    takes_single_precision = False

    def __init__(self, frame: Frame) -> None:
        self.frame = frame

    @property
    def prefers_direct(self) -> bool:
        """Whether forming and factoring JᵀWJ is cheaper than conjugate gradients."""
        return False

    @abstractmethod
    def values(self) -> Array:
        """The measurements of the frame's point."""

    def times(self, step: Array) -> Array:
        """J step. Only designs on covariate arrays need it: `normal` serves the others."""
        raise NotImplementedError

    @abstractmethod
    def transpose(self, values: Array) -> Array:
        """Jᵀ values."""

    @abstractmethod
    def normal(self, weights: Array) -> Operator:
        """The operator JᵀWJ, with W = diag(weights)."""

    def gram(self, weights: Array) -> Array:
        """The matrix JᵀWJ, for weights that are not negative."""
        return matrix_of(self.normal(weights), self.frame.size)

    def row_blocks(self, mode: int, weights: Array) -> Array | None:
        """One r_k × r_k block of JᵀWJ for each row of D_k, if no measurement couples two rows."""
        return None

    def preconditioner(self, weights: Array, added: BlockDiagonal) -> Operator | None:
        """A cheap approximation to the inverse of JᵀWJ + added, if the design has one."""
        return None


def matrix_of(operator: Operator, size: int) -> Array:
    """A symmetric operator as a matrix."""
    return np.array([operator(unit) for unit in np.eye(size)])
