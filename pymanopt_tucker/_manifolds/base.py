"""What the package asks of a manifold of low-rank tensors, beyond Pymanopt's methods."""

from abc import abstractmethod
from typing import Any, Protocol

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from .._support.arrays import Array, Shape
from .frame import Frame


class Tensor(Protocol):
    """A tensor of low rank in any format, as far as the layers above the manifolds look into it."""

    @property
    def rank(self) -> Shape: ...

    def norm(self) -> float: ...


class TensorManifold(Manifold):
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

    @abstractmethod
    def as_tensor(self, x: Any, name: str = "The tensor") -> Tensor | Array:
        """Return a user's tensor in full, or in this format at any rank. Errors call it `name`."""

    @abstractmethod
    def as_point(self, x: Any) -> Tensor:
        """Return a user's tensor as a point, truncated to the manifold's rank."""

    @abstractmethod
    def checked_parts(self, parts: Any, name: str) -> list[Array]:
        """Return a user's arrays, if they have a point's shapes. Errors call them `name`."""

    @abstractmethod
    def frame_at(self, point: Any) -> Frame:
        """Return a frame on a copy of a point, so that the caller may go on to change its own."""

    @abstractmethod
    def random_tensor(self, rng: np.random.Generator) -> Tensor:
        """Return a random point that depends on `rng` alone."""
