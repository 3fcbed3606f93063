"""What the package asks of a manifold of low-rank tensors, and what follows from its frames."""

from abc import abstractmethod
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from .._support.arrays import Array, Shape, norm
from .._support.cache import RecentPoints
from .frame import Frame
from .tangent import TangentVector, checked_arrays

FrameType = TypeVar("FrameType", bound=Frame)


class Tensor(Protocol):
    """A tensor of low rank in any format, as far as the layers above the manifolds look into it."""

    @property
    def rank(self) -> Shape: ...

    def norm(self) -> float: ...


class TensorManifold(Manifold, Generic[FrameType]):
    """Tensors of one shape and rank, in some format.

    A point is a `Tensor` and a tuple of arrays, and can be multiplied by a number. `dist` is the
    Frobenius distance, and its second argument may be anything that `as_tensor` returns.

    Attributes:
        shape: The sizes of the modes.
        rank: The rank, as the format counts it.
        field: Whether the entries are `float` or `complex`.
        part_shapes: The shapes of a point's arrays.
        rng: The source of random points and tangent vectors.
    """

    shape: Shape
    rank: Shape
    field: type = float
    part_shapes: list[Shape]
    rng: np.random.Generator
    _frames: RecentPoints[FrameType]

    @abstractmethod
    def as_tensor(self, x: Any, name: str = "The tensor") -> Tensor | Array:
        """Return a user's tensor in full, or in this format at any rank. Errors call it `name`."""

    @abstractmethod
    def as_point(self, x: Any) -> Tensor:
        """Return a user's tensor as a point, truncated to the manifold's rank."""

    def checked_parts(self, parts: Any, name: str) -> list[Array]:
        """Return a user's arrays, if they have a point's shapes. Errors call them `name`."""
        return checked_arrays(parts, self.part_shapes, name)

    @abstractmethod
    def frame_at(self, point: Any) -> FrameType:
        """Return a frame on a copy of a point, so that the caller may go on to change its own."""

    @abstractmethod
    def random_tensor(self, rng: np.random.Generator) -> Tensor:
        """Return a random point that depends on `rng` alone."""

    @property
    def typical_dist(self) -> float:
        """A default radius for trust regions. The manifold is a cone, with no scale of its own."""
        return float(self.dim)

    def recent_frame(self, point: Any) -> FrameType:
        """As `frame_at`, but shared by the calls at one point, which Pymanopt makes one by one."""
        return self._frames.get(point, self.frame_at)

    def inner_product(self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any) -> float:
        """The Frobenius inner product of two tangent vectors."""
        frame = self.recent_frame(point)
        a, b = map(frame.from_velocities, (tangent_vector_a, tangent_vector_b))
        return float(a @ b)

    def norm(self, point: Any, tangent_vector: Any) -> float:
        """The Frobenius norm of a tangent vector."""
        # Pymanopt's optimizers count on NumPy's division, which does not raise at zero.
        return np.float64(norm(self.recent_frame(point).from_velocities(tangent_vector)))

    def random_point(self) -> Any:
        """A random point, which `random_tensor` draws from the manifold's own source."""
        return self.random_tensor(self.rng)

    def random_tangent_vector(self, point: Any) -> TangentVector:
        """A uniformly random tangent vector of norm 1."""
        frame = self.recent_frame(point)
        coordinates = frame.constrain(self.rng.standard_normal(frame.size))
        return frame.to_velocities(coordinates / norm(coordinates))

    def zero_vector(self, point: Any) -> TangentVector:
        """The zero tangent vector."""
        return TangentVector(np.zeros(shape, self.field) for shape in self.part_shapes)

    def _of_our_shape(self, tensor: Any, name: str = "The tensor") -> Any:
        if tuple(tensor.shape) != self.shape:
            raise ValueError(
                f"{name} has shape {tensor.shape}, but the manifold has shape {self.shape}."
            )
        return tensor
