"""Frames for Pymanopt's manifolds whose points are several arrays, such as `FixedRankEmbedded`."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymanopt.manifolds import FixedRankEmbedded
from pymanopt.manifolds.manifold import Manifold

from .._support.arrays import Array, norm
from .._support.inputs import finite_array
from .._tensors.algebra import consecutive_slices, flatten
from .array_frame import ArrayFrame

Parts = Sequence[Array]


class PartsFrame(ArrayFrame):
    """The tangent space at a point of several real arrays.

    A tangent vector has the arrays of the manifold's `zero_vector`, whose shapes need not be the
    point's. Its entries are those of each array in turn.
    """

    def __init__(self, manifold: Manifold, point: Parts, geodesic: bool) -> None:
        self._zero = manifold.zero_vector(point)
        self._spans = consecutive_slices([part.size for part in self._zero])
        super().__init__(manifold, point, geodesic)

    @cached_property
    def position(self) -> Array:
        return np.zeros(self.size)

    @property
    def extent(self) -> Array:
        return np.full(self.size, norm(flatten(self.point)) / self.size**0.5)

    def checked(self, vector: Parts, name: str) -> Parts:
        return vector

    def transported(self, origin: ArrayFrame, vectors: Array) -> Array:
        """Use the manifold's transport, as the arrays of nearby points need not be near."""
        velocities = map(origin.to_velocities, vectors)
        carried = (self.manifold.transport(origin.point, self.point, each) for each in velocities)
        return np.array([self.from_velocities(each) for each in carried])

    def _flat(self, vector: Parts) -> Array:
        return flatten(vector)

    def _shaped(self, entries: Array) -> Parts:
        parts = [entries[span].reshape(zero.shape) for span, zero in zip(self._spans, self._zero)]
        kind: Any = type(self._zero)
        return kind._make(parts) if hasattr(kind, "_make") else kind(parts)  # a named tuple, or not

    def _tangent(self, point: Parts, vector: Parts) -> Parts:
        return self.manifold.to_tangent_space(point, vector)


class _SVDFrame(PartsFrame):
    """The tangent space of `FixedRankEmbedded` at U diag(s) Vᵀ.

    Pymanopt holds the tangent vector Uₚ Vᵀ + U M Vᵀ + U Vₚᵀ as (Uₚ, M, Vₚ).
    """

    @cached_property
    def position(self) -> Array:
        left, _, right = self._zero
        return flatten([left, np.diag(self.point[1]), right])

    @property
    def extent(self) -> Array:
        return self.position

    def rates(self, coordinates: Array) -> Parts:
        """Differentiate the SVD (Townsend, 2016), whose singular values must be distinct."""
        (u, s, vt), (left, middle, right) = self.point, self._shaped(coordinates)
        ratios = middle / (s**2 - s[:, None] ** 2 + np.eye(len(s)))
        left_turn, right_turn = ratios * s, s[:, None] * ratios
        u_rate = left / s + u @ (left_turn - left_turn.T)
        v_rate = right / s + vt.T @ (right_turn - right_turn.T)
        return [u_rate, np.diag(middle), v_rate.T]


def parts_frame_at(manifold: Manifold, point: Any, geodesic: bool) -> PartsFrame:
    """Return the frame at a copy of a user's point."""
    name, count = f"The point on the {manifold}", manifold.num_values
    if not isinstance(point, tuple | list) or len(point) != count:
        raise ValueError(f"{name} must be a tuple of {count} arrays.")
    parts = tuple(finite_array(part, name).copy() for part in point)
    kind = _SVDFrame if isinstance(manifold, FixedRankEmbedded) else PartsFrame
    return kind(manifold, parts, geodesic)
