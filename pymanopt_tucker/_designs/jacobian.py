"""A design restricted to one tangent space."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from .._manifold.frame import Frame
from .._support.arrays import Array

Operator = Callable[[Array], Array]


class Jacobian(ABC):
    """The matrix J that takes a frame's coordinates to measurements.

    J ignores the constraint U_kᵀ D_k = 0: `Frame.constrain` is the caller's business.
    """

    def __init__(self, frame: Frame) -> None:
        self.frame = frame

    @property
    def prefers_direct(self) -> bool:
        """Whether forming and factoring JᵀWJ is cheaper than conjugate gradients."""
        return False

    @abstractmethod
    def values(self) -> Array:
        """The measurements of the frame's point."""

    @abstractmethod
    def transpose(self, values: Array) -> Array:
        """Jᵀ values."""

    @abstractmethod
    def normal(self, weights: Array) -> Operator:
        """The operator JᵀWJ, with W = diag(weights)."""

    def gram(self, weights: Array) -> Array:
        """The matrix JᵀWJ, for weights that are not negative."""
        return matrix_of(self.normal(weights), self.frame.size)

    def preconditioner(self, weights: Array, shift: float) -> Operator | None:
        """A cheap approximation to the inverse of JᵀWJ + shift·I, if the design has one."""
        return None


def matrix_of(operator: Operator, size: int) -> Array:
    """A symmetric operator as a matrix."""
    return np.array([operator(unit) for unit in np.eye(size)])
