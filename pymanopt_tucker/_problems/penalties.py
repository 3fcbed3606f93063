"""Penalties: each sees a point, and knows nothing of the data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from .._designs.jacobian import BlockDiagonal
from .._manifolds.frame import Frame
from .._support.arrays import Array


class LocalPenalty(ABC):
    """A penalty at one point, where it is modelled by the quadratic ½⟨X, operator(X)⟩.

    Attributes:
        strength: That of the penalty. If it is zero, so are the value and the operator.
        frame: The tangent space at the point.
    """

    def __init__(self, strength: float, frame: Frame) -> None:
        self.strength, self.frame = strength, frame

    @property
    @abstractmethod
    def value(self) -> float:
        """The penalty's share of the cost."""

    @property
    @abstractmethod
    def operator(self) -> BlockDiagonal:
        """The penalty's share of the Gauss-Newton operator."""

    @property
    def gradient(self) -> Array:
        """The penalty's share of the gradient."""
        return self.operator(self.frame.position)

    @property
    def reducible_value(self) -> float:
        """The part of the value against which the progress of a step is measured."""
        return self.value


@dataclass(frozen=True)
class Penalty(ABC):
    """A term of the cost that depends on the tensor alone, and vanishes at strength zero."""

    strength: float

    @abstractmethod
    def at(self, frame: Frame, previous: LocalPenalty | None = None) -> LocalPenalty:
        """Return the penalty at a point, perhaps in another frame of the same tensor.

        `previous` may be a penalty at a nearby point, from which a search can start.
        """


@dataclass(frozen=True)
class Ridge(Penalty):
    """The penalty ½·strength·‖X‖², which shrinks every direction alike."""

    strength: float = 0.0

    def at(self, frame: Frame, previous: LocalPenalty | None = None) -> LocalPenalty:
        return _LocalRidge(self.strength, frame)


class _LocalRidge(LocalPenalty):
    @property
    def value(self) -> float:
        size = self.frame.point_norm if self.strength else 0.0
        return self.strength * size * size / 2

    @cached_property
    def operator(self) -> BlockDiagonal:
        return BlockDiagonal(self.frame, self.strength)

    @property
    def reducible_value(self) -> float:
        """None of it, as a ridge can be most of the cost and yet hardly change."""
        return 0.0
