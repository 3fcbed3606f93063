"""Orthonormal coordinates for one of Pymanopt's manifolds whose points are arrays.

The coordinates of a tangent vector are its entries, times the square root of the metric. Most of
these manifolds have the Euclidean metric, and the root is then the identity. A complex entry
counts as two real ones.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold, RetrAsExpMixin

from .._support.arrays import Array, norm
from .._support.inputs import finite_array, require_shape
from .._support.memory import require_memory
from .._tensors.algebra import generic_array
from .frame import Frame, Point, Vector
from .mended import mended

_ROUNDING = 1e-12  # the relative gap up to which two metrics are taken to be the same
# A real array can be a point of these too, but their tangent vectors are complex.
_COMPLEX_MANIFOLDS = (
    manifolds.ComplexCircle,
    manifolds.ComplexEuclidean,
    manifolds.ComplexGrassmann,
    manifolds.HermitianPositiveDefinite,
    manifolds.PSDFixedRankComplex,
    manifolds.SpecialHermitianPositiveDefinite,
    manifolds.UnitaryGroup,
)
_POSITIVE_DEFINITE = (
    manifolds.SymmetricPositiveDefinite,
    manifolds.HermitianPositiveDefinite,
    manifolds.SpecialHermitianPositiveDefinite,
)
_CONES = (
    manifolds.Euclidean,
    manifolds.ComplexEuclidean,
    manifolds.Symmetric,
    manifolds.SkewSymmetric,
    manifolds.PSDFixedRank,
    manifolds.PSDFixedRankComplex,
)


class _Root(NamedTuple):
    """The square root of a metric and its inverse, as maps on flat arrays of real entries."""

    times: Callable[[Array], Array]
    solve: Callable[[Array], Array]


class ArrayFrame(Frame):
    """The tangent space at a point that is one array, real or complex.

    There is one coordinate for each real entry of the point, so not all coordinates are tangent.

    Args:
        manifold: The manifold.
        point: The point.
        geodesic: Whether to move by the exponential map, where there is one. A retraction is
            cheaper, but may bend the cost's second derivative.
    """

    def __init__(self, manifold: Manifold, point: Point, geodesic: bool) -> None:
        self.manifold, self.point = manifold, point
        self.size = len(self._flat(manifold.zero_vector(point)))
        self._geodesic = geodesic and not isinstance(manifold, RetrAsExpMixin)
        self.is_scalable = isinstance(manifold, _CONES)

    @cached_property
    def position(self) -> Array:
        return self.from_velocities(self._tangent(self.point, self.point))

    @property
    def extent(self) -> Array:
        return self.from_velocities(self.point)

    def magnitudes(self, start: Frame) -> Array:
        """Give each entry its own size, as it may have its own units. A zero shows none."""
        sizes = np.maximum(abs(self.position), abs(start.position))
        return np.where(sizes > 0, sizes, 1.0)

    def constrain(self, coordinates: Array) -> Array:
        if coordinates.ndim > 1:  # Pymanopt projects one vector at a time
            return np.column_stack([self.constrain(column) for column in coordinates.T])
        point = self.point
        if isinstance(self.manifold, _POSITIVE_DEFINITE):  # whose root leads to the identity
            point = np.broadcast_to(np.eye(point.shape[-1]), point.shape)
        return self._flat(self._tangent(point, self._shaped(coordinates)))

    def from_velocities(self, vector: Vector) -> Array:
        return self._root.times(self._flat(vector))

    def to_velocities(self, coordinates: Array) -> Vector:
        return self._shaped(self._root.solve(coordinates))

    def checked(self, vector: Any, name: str) -> Vector:
        if np.shape(vector) != self.point.shape:
            raise ValueError(
                f"The {name} on the {self.manifold} must have shape {self.point.shape}, but has "
                f"shape {np.shape(vector)}."
            )
        return vector

    def rates(self, coordinates: Array) -> Vector:
        return self.manifold.embedding(self.point, self.to_velocities(coordinates))

    def from_partials(self, partials: Vector) -> Array:
        gradient = self.manifold.euclidean_to_riemannian_gradient(self.point, partials)
        return self.from_velocities(gradient)

    def from_changes(self, changes: Vector, step: Array, partials: Callable[[], Vector]) -> Array:
        """Add the manifold's curvature, as a cost may have no other: a linear one on a sphere."""
        convert, vector = self.manifold.euclidean_to_riemannian_hessian, self.to_velocities(step)
        return self.from_velocities(convert(self.point, partials(), changes, vector))

    def moved(self, coordinates: Array) -> "ArrayFrame":
        vector = self.to_velocities(coordinates)
        move = self.manifold.exp if self._geodesic else self.manifold.retraction
        try:
            point = move(self.point, vector)
        except NotImplementedError:
            point = self.manifold.retraction(self.point, vector)
        return type(self)(self.manifold, point, self._geodesic)

    def _flat(self, vector: Any) -> Array:
        """Return the real entries of a tangent vector."""
        return np.ascontiguousarray(vector, self.point.dtype).ravel().view(float)

    def _shaped(self, entries: Array) -> Vector:
        """Invert `_flat`."""
        entries = np.ascontiguousarray(entries, float)
        return entries.view(self.point.dtype).reshape(self.point.shape)

    def _tangent(self, point: Any, vector: Any) -> Vector:
        """Return the tangent part of something that has the form of a tangent vector."""
        manifold = self.manifold
        if manifold.to_tangent_space != manifold.projection:
            with suppress(NotImplementedError):  # a user's manifold need only have a projection
                vector = manifold.to_tangent_space(point, vector)
        # For `Symmetric` and `SkewSymmetric`, that was the identity.
        return manifold.projection(point, manifold.embedding(point, vector))

    @cached_property
    def _root(self) -> _Root:
        """The root in the cheapest form that the metric has, as a generic vector shows it."""
        manifold, point = self.manifold, self.point
        if isinstance(manifold, _POSITIVE_DEFINITE):
            return self._congruence_root()
        entries = self.constrain(generic_array((self.size,)))
        vector = self._shaped(entries)
        length = np.real(manifold.inner_product(point, vector, vector)) ** 0.5
        if abs(norm(entries) - length) <= _ROUNDING * length:
            return _Root(np.asarray, np.asarray)
        # If the metric is diagonal, as on `Positive` and `PoincareBall`, ones show its entries.
        diagonal = self._inverse_metric(np.ones(self.size))
        if manifold.dim == self.size and diagonal.min() > 0:
            scales = np.sqrt(diagonal)
            if abs(norm(entries / scales) - length) <= _ROUNDING * length:
                return _Root(lambda entries: entries / scales, lambda entries: entries * scales)
        return self._dense_root()

    def _inverse_metric(self, entries: Array) -> Array:
        """Apply the inverse of the metric, which is what taking a gradient does."""
        vector = self.manifold.embedding(self.point, self._shaped(self.constrain(entries)))
        return self._flat(self.manifold.euclidean_to_riemannian_gradient(self.point, vector))

    def _dense_root(self) -> _Root:
        """The root of any metric, from the eigenvectors of its inverse as a matrix."""
        manifold = self.manifold
        require_memory(5 * 8 * self.size**2, f"The metric of the {manifold}", "Use TrustRegions.")
        values, vectors = np.linalg.eigh([self._inverse_metric(unit) for unit in np.eye(self.size)])
        scales, basis = np.sqrt(values[-manifold.dim :]), vectors[:, -manifold.dim :]
        return _Root(
            lambda entries: basis @ (entries @ basis / scales),
            lambda entries: basis @ (entries @ basis * scales),
        )

    def _congruence_root(self) -> _Root:
        """The root V ↦ X^(-½) V X^(-½) of the affine-invariant metric at a positive definite X."""
        values, vectors = np.linalg.eigh(self.point)
        if not values.min() > 0:
            raise ValueError(
                f"The point must be positive definite, but has the eigenvalue {values.min():g}."
            )
        scales, adjoint = np.sqrt(values)[..., None, :], np.swapaxes(vectors, -1, -2).conj()
        root, inverse = vectors * scales @ adjoint, vectors / scales @ adjoint
        return _Root(
            lambda entries: self._flat(inverse @ self._shaped(entries) @ inverse),
            lambda entries: self._flat(root @ self._shaped(entries) @ root),
        )


def array_frame_at(manifold: Manifold, point: Any, geodesic: bool) -> ArrayFrame:
    """Return the frame at a copy of a user's point.

    A manifold of the user's own is taken to be complex if the point is.
    """
    name = f"The point on the {manifold}"
    is_own = not type(manifold).__module__.startswith(manifolds.__name__)
    if isinstance(manifold, _COMPLEX_MANIFOLDS) or (is_own and np.iscomplexobj(point)):
        array = finite_array(np.real(point), name) + 1j * finite_array(np.imag(point), name)
    else:
        array = finite_array(point, name).copy()
    require_shape(array, manifold.zero_vector(array).shape, name)
    if isinstance(manifold, manifolds.Positive) and array.min() <= 0:
        raise ValueError(f"{name} must be positive, but has the entry {array.min():g}.")
    if isinstance(manifold, manifolds.SpecialOrthogonalGroup) and np.linalg.det(array).min() < 0:
        raise ValueError(f"{name} holds a reflection: a rotation has the determinant +1.")
    return ArrayFrame(mended(manifold), array, geodesic)
