"""From the points that Pymanopt passes around to their frames.

Pymanopt gives the point anew to every method of a manifold. Keeping the latest frames spares
checking and factorizing it each time.
"""

from typing import Any

import numpy as np

from .._support.arrays import Array, Shape
from .._support.cache import RecentPoints
from .._support.inputs import float_array, refuse_tangent_vector
from .._tensors.hosvd import finite_tensor, truncate
from .._tensors.truncation import Truncation
from .._tensors.tucker import TuckerTensor
from .tucker_frame import TuckerFrame

_ROUNDING = 1e-11  # in UᵀU, up to which a factor counts as orthonormal


class Frames:
    """Checks the points of one manifold, and keeps the frames of the latest ones.

    Attributes:
        part_shapes: The shapes of the core and the factors.
    """

    def __init__(self, shape: Shape, rank: Shape, truncation: Truncation) -> None:
        self.truncation = truncation
        self.part_shapes = [rank, *zip(shape, rank)]
        self._recent = RecentPoints[TuckerFrame]()

    def at(self, point: Any) -> TuckerFrame:
        """The frame at a point, reused if it is recent."""
        return self._recent.get(point, self.new)

    def new(self, point: Any) -> TuckerFrame:
        """A frame on a copy of the point, so that the caller may go on to change its own.

        A point whose factors are not orthonormal is rewritten as the same tensor with factors that
        are.
        """
        tensor = TuckerTensor(*(part.copy() for part in self.checked_parts(point, "point")))
        if not all(map(_is_orthonormal, tensor.factors)):
            tensor = truncate(finite_tensor(tensor), tensor.rank, self.truncation)
        return TuckerFrame(tensor, self.truncation)

    def for_partials(self, point: Any) -> TuckerFrame:
        """The frame at a point whose factors it keeps. Any other point is refused.

        Derivatives in the user's factors would mean nothing in a frame that had rewritten those.
        """
        frame = self.at(point)
        if not all(map(np.array_equal, frame.factors, point[1:])):
            raise ValueError(
                "The factors of this point are not orthonormal. Start from "
                "manifold.as_point(point), which is the same tensor."
            )
        return frame

    def checked_parts(self, parts: Any, name: str) -> list[Array]:
        """One array for the core and one per factor, or an error that says what `name` lacks."""
        if name == "point":
            refuse_tangent_vector(parts, "The point")
        is_listed = isinstance(parts, tuple | list)
        shapes = [np.shape(part) for part in parts] if is_listed else np.shape(parts)
        if shapes != self.part_shapes:
            raise ValueError(
                f"The {name} must be one array for the core and one per factor, with shapes "
                f"{self.part_shapes}, but has shape {shapes}."
                + (" Convert it with manifold.as_point." if name == "point" else "")
            )
        return [float_array(part, f"The {name}") for part in parts]


def _is_orthonormal(factor: Array) -> bool:
    return bool(abs(factor.T @ factor - np.eye(factor.shape[1])).max() < _ROUNDING)
