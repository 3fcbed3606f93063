"""The interface between geometry and optimization: coordinates for one tangent space.

Everything above this layer sees a tangent vector as one flat array of real numbers, whose dot
product is the manifold's metric. It never asks which manifold a frame belongs to.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Generic, TypeVar

from .._support.arrays import Array, norm

# A point as Pymanopt holds it, and a tangent vector or a Euclidean gradient. Only their manifold
# knows their form, so the layers above pass them on and do not look inside.
Point = object
Vector = object

# The same for one kind of frame, which says what they are.
PointType = TypeVar("PointType")
VectorType = TypeVar("VectorType")
Self = TypeVar("Self", bound="Frame")


class Frame(ABC, Generic[PointType, VectorType]):
    """Orthonormal coordinates for the tangent space at one point.

    There may be more coordinates than dimensions, and `constrain` then picks the tangent ones.

    Attributes:
        point: The point.
        size: The number of coordinates.
        is_scalable: Whether every multiple of the point is a point, reached along `position`.
    """

    point: PointType
    size: int
    is_scalable = False

    @property
    @abstractmethod
    def position(self) -> Array:
        """The coordinates of the point's own projection on its tangent space."""

    @property
    def extent(self) -> Array:
        """The whole point in the units of the coordinates, with any part that is not tangent."""
        return self.position

    @cached_property
    def point_norm(self) -> float:
        """The length against which a step is long or short."""
        return norm(self.extent)

    def magnitudes(self, start: "Frame") -> Array | float:
        """Return the size of what each coordinate moves, in a run that began at `start`."""
        return self.point_norm

    @property
    def regular_point(self) -> PointType:
        """Where derivatives are taken: the point, or a neighbour if it has no tangent space."""
        return self.point

    @property
    def components(self) -> list[tuple["Frame", slice]]:
        """The frame of each manifold in a product, or this one, and where its coordinates lie."""
        return [(self, slice(0, self.size))]

    @property
    def arguments(self) -> dict[str, slice]:
        """The coordinates that move each of the point's arrays, under its name for a message."""
        return {"the array": slice(0, self.size)}

    @abstractmethod
    def constrain(self, coordinates: Array) -> Array:
        """Return the part that is tangent, of some coordinates or of each column of a matrix."""

    @abstractmethod
    def from_velocities(self, vector: VectorType) -> Array:
        """Return the coordinates of a tangent vector as Pymanopt holds it."""

    @abstractmethod
    def to_velocities(self, coordinates: Array) -> VectorType:
        """Return the tangent vector as Pymanopt holds it."""

    def checked(self, vector: VectorType, name: str) -> VectorType:
        """Return a vector from a user's function, or refuse its shape and call it `name`."""
        return vector

    def rates(self, coordinates: Array) -> VectorType:
        """Return how fast the point's arrays change. On a group that is not the tangent vector."""
        return self.to_velocities(coordinates)

    @abstractmethod
    def from_partials(self, partials: VectorType) -> Array:
        """Return the Riemannian gradient for a Euclidean one. It is the transpose of `rates`."""

    def from_changes(
        self, changes: VectorType, step: Array, partials: Callable[[], VectorType]
    ) -> Array:
        """Return the Gauss-Newton operator's product with a step.

        Args:
            changes: The change of the Euclidean gradient along the step, on a straight way.
            step: The coordinates of the step.
            partials: Gives the Euclidean gradient, for a frame that adds its manifold's curvature.
        """
        return self.from_partials(changes)

    def straightened(self, coordinates: Array) -> tuple[PointType, VectorType]:
        """Write the point in arrays in which a step is a straight line, and return both.

        Each array begins with the point's own, and may be larger.
        """
        return self.regular_point, self.rates(coordinates)

    @abstractmethod
    def moved(self, coordinates: Array) -> "Frame":
        """Return the frame at the retraction of a step."""

    def chart(self, coordinates: Array) -> tuple[PointType, Callable[[VectorType], Array]]:
        """Return a nearby point, and a function from a Euclidean gradient there to coordinates.

        Gradients at several such points can be compared without a transport. By default the chart
        is the retraction. Its derivative is not known, so the gradient at its end is carried back
        instead, and the error of that vanishes with the gradient.
        """
        end = self.moved(coordinates)
        return end.point, lambda partials: self.transported(end, end.from_partials(partials)[None])[
            0
        ]

    def moved_in_chart(self, coordinates: Array) -> "Frame":
        """Return the frame at the point that `chart` gives."""
        return self.moved(coordinates)

    def transported(self: Self, origin: Self, vectors: Array) -> Array:
        """Carry rows of coordinates from a nearby frame to this one, by default by projection."""
        return self.constrain(vectors.T).T
