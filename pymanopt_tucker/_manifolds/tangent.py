"""Tangent vectors, as Pymanopt's optimizers see them."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.arrays import Array, Shape, are_equal
from .._support.inputs import float_array, refuse_tangent_vector
from .._tensors.train import TensorTrain
from .._tensors.tucker import TuckerTensor


class TangentVector(tuple[Array, ...]):
    """The velocities `(δS, δU1, …, δUd)` of the core and the factors, with U_kᴴ δU_k = 0.

    The arrays have the shapes of a point's, so only the type tells a tangent vector from a tensor.
    Each is refused where the other is wanted.

    Attributes:
        origin: The point at which the vector is tangent, if that is known.
    """

    origin: Sequence[Array] | None = None
    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__
    is_tangent_vector = True  # for the layers below, which cannot import this class

    def at(self, origin: Sequence[Array] | None) -> "TangentVector":
        """Note the origin of a new vector, and return the vector."""
        self.origin = origin
        return self

    def require_origin(self, point: Sequence[Array]) -> None:
        """Refuse a vector that is known to be tangent at another point."""
        if self.origin and not are_equal(self.origin, point):
            raise ValueError(
                "This vector is tangent at another point, and its arrays mean nothing here. "
                "Move it with manifold.transport(its_point, point, vector)."
            )

    def __add__(self, other: Any) -> "TangentVector":
        if isinstance(other, numbers.Real) and other == 0:  # where a sum begins
            return self
        refuse_tensor(other)
        total = TangentVector(ours + theirs for ours, theirs in zip(self, other, strict=True))
        return total.at(self.origin or getattr(other, "origin", None))

    def __radd__(self, other: Any) -> "TangentVector":
        if isinstance(other, Sequence):  # which is being joined with the velocities
            return NotImplemented
        return self + other

    def __sub__(self, other: Any) -> "TangentVector":
        refuse_tensor(other)
        gap = TangentVector(ours - theirs for ours, theirs in zip(self, other, strict=True))
        return gap.at(self.origin or getattr(other, "origin", None))

    def __mul__(self, scalar: Any) -> "TangentVector":
        return TangentVector(scalar * part for part in self).at(self.origin)

    __rmul__ = __mul__

    def __truediv__(self, scalar: Any) -> "TangentVector":
        return TangentVector(part / scalar for part in self).at(self.origin)

    def __neg__(self) -> "TangentVector":
        return TangentVector(-part for part in self).at(self.origin)


def refuse_tensor(vector: Any) -> None:
    """Refuse a tensor where a tangent vector is wanted. Its parts would pass for velocities."""
    if isinstance(vector, TuckerTensor | TensorTrain | np.ndarray):
        raise TypeError(
            f"This needs a tangent vector, but got a tensor of shape {vector.shape}. Convert it "
            "with manifold.projection(point, tensor)."
        )


def require_shapes(arrays: Any, expected: Sequence[Shape], name: str, form: str) -> None:
    """Refuse a user's point or vector that lacks these shapes. The error asks for this `form`."""
    if name == "point":
        refuse_tangent_vector(arrays, "The point")
    is_listed = isinstance(arrays, tuple | list)
    shapes = [np.shape(array) for array in arrays] if is_listed else np.shape(arrays)
    if shapes != expected:
        advice = " Convert it with manifold.as_point." if name == "point" else ""
        raise ValueError(f"The {name} must be {form} {expected}, but has shape {shapes}.{advice}")


def checked_arrays(arrays: Any, expected: Sequence[Shape], name: str) -> list[Array]:
    """Return a user's point or vector as real arrays of these shapes, or say what `name` lacks."""
    require_shapes(arrays, expected, name, "a tuple of arrays of shapes")
    return [float_array(array, f"The {name}") for array in arrays]
