"""Orthonormal coordinates for one of Pymanopt's manifolds whose points are real arrays.

The coordinates of a tangent vector are its entries, times the square root of the metric. Most of
these manifolds have the Euclidean metric, and the root is then the identity.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold, RetrAsExpMixin

from .._support.arrays import Array, norm
from .._support.inputs import finite_array, require_shape
from .._support.memory import require_memory
from .._tensors.algebra import generic_array
from .frame import Frame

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


class _Root(NamedTuple):
    """The square root of a metric and its inverse, as maps on arrays of the point's shape."""

    times: Callable[[Array], Array]
    solve: Callable[[Array], Array]


class ArrayFrame(Frame[Array, Array]):
    """The tangent space at a point that is one real array.

    There is one coordinate for each entry of the point, so not all coordinates are tangent.

    Args:
        manifold: The manifold.
        point: The point.
        geodesic: Whether to move by the exponential map, where there is one. A retraction is
            cheaper, but may bend the cost's second derivative.
    """

    def __init__(self, manifold: Manifold, point: Array, geodesic: bool) -> None:
        self.manifold, self.point, self.size = manifold, point, point.size
        self._geodesic = geodesic and not isinstance(manifold, RetrAsExpMixin)
        self.is_scalable = isinstance(manifold, manifolds.Euclidean)

    @cached_property
    def position(self) -> Array:
        return self.from_velocities(self._tangent(self.point))

    @property
    def extent(self) -> Array:
        return self.from_velocities(self.point)

    def constrain(self, coordinates: Array) -> Array:
        if coordinates.ndim > 1:  # Pymanopt projects one vector at a time
            return np.column_stack([self.constrain(column) for column in coordinates.T])
        return self._tangent(coordinates).ravel()

    def from_velocities(self, vector: Array) -> Array:
        return self._root.times(np.asarray(vector)).ravel()

    def to_velocities(self, coordinates: Array) -> Array:
        return self._root.solve(coordinates.reshape(self.point.shape))

    def checked(self, vector: Array, name: str) -> Array:
        if np.shape(vector) != self.point.shape:
            raise ValueError(
                f"The {name} on the {self.manifold} must have shape {self.point.shape}, but has "
                f"shape {np.shape(vector)}."
            )
        return vector

    def rates(self, coordinates: Array) -> Array:
        return self.manifold.embedding(self.point, self.to_velocities(coordinates))

    def from_partials(self, partials: Array) -> Array:
        gradient = self.manifold.euclidean_to_riemannian_gradient(self.point, partials)
        return self.from_velocities(gradient)

    def from_changes(self, changes: Array, step: Array, partials: Callable[[], Array]) -> Array:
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
        return ArrayFrame(self.manifold, point, self._geodesic)

    def _tangent(self, entries: Array) -> Array:
        manifold, point = self.manifold, self.point
        vector = manifold.to_tangent_space(point, entries.reshape(point.shape))
        # For `Symmetric` and `SkewSymmetric`, that was the identity.
        return manifold.projection(point, manifold.embedding(point, vector))

    @cached_property
    def _root(self) -> _Root:
        """The root in the cheapest form that the metric has, as a generic vector shows it."""
        manifold, point = self.manifold, self.point
        if isinstance(manifold, manifolds.SymmetricPositiveDefinite):
            return _congruence_root(point)
        vector = self._tangent(generic_array(point.shape))
        length = manifold.inner_product(point, vector, vector) ** 0.5
        if abs(norm(vector) - length) <= _ROUNDING * length:
            return _Root(np.asarray, np.asarray)
        # To take a gradient is to apply the inverse of the metric. If that is diagonal, as on
        # `Positive` and `PoincareBall`, an array of ones gives its entries.
        diagonal = manifold.euclidean_to_riemannian_gradient(point, np.ones(point.shape))
        if manifold.dim == self.size and diagonal.min() > 0:
            scales = np.sqrt(diagonal)
            if abs(norm(vector / scales) - length) <= _ROUNDING * length:
                return _Root(lambda vector: vector / scales, lambda vector: vector * scales)
        return self._dense_root()

    def _dense_root(self) -> _Root:
        """The root of any metric, from the eigenvectors of its inverse as a matrix."""
        manifold, point = self.manifold, self.point
        require_memory(5 * 8 * self.size**2, f"The metric of the {manifold}", "Use TrustRegions.")
        units = (manifold.embedding(point, self._tangent(unit)) for unit in np.eye(self.size))
        inverse = [manifold.euclidean_to_riemannian_gradient(point, e).ravel() for e in units]
        values, vectors = np.linalg.eigh(inverse)
        scales, basis = np.sqrt(values[-manifold.dim :]), vectors[:, -manifold.dim :]
        return _Root(
            lambda vector: (basis @ (vector.ravel() @ basis / scales)).reshape(point.shape),
            lambda vector: (basis @ (vector.ravel() @ basis * scales)).reshape(point.shape),
        )


def array_frame_at(manifold: Manifold, point: Any, geodesic: bool) -> ArrayFrame:
    """The frame at a copy of a user's point. A manifold of anything but real arrays is refused."""
    is_one_array = manifold.point_layout == 1
    if not is_one_array or isinstance(manifold, _COMPLEX_MANIFOLDS) or np.iscomplexobj(point):
        raise TypeError(
            "A point must be a Tucker tensor or one real array, unlike those of the "
            f"{manifold}. Use TrustRegions or ConjugateGradient there."
        )
    name = f"The point on the {manifold}"
    array = finite_array(point, name).copy()
    require_shape(array, manifold.zero_vector(array).shape, name)
    if isinstance(manifold, manifolds.Positive) and array.min() <= 0:
        raise ValueError(f"{name} must be positive, but has the entry {array.min():g}.")
    return ArrayFrame(manifold, array, geodesic)


def _congruence_root(point: Array) -> _Root:
    """The root V ↦ X^(-½) V X^(-½) of the affine-invariant metric at a positive definite X."""
    values, vectors = np.linalg.eigh(point)
    if not values.min() > 0:
        raise ValueError(
            f"The point must be positive definite, but has the eigenvalue {values.min():g}."
        )
    scales, transposed = np.sqrt(values)[..., None, :], np.swapaxes(vectors, -1, -2)
    root, inverse = vectors * scales @ transposed, vectors / scales @ transposed
    return _Root(lambda vector: inverse @ vector @ inverse, lambda vector: root @ vector @ root)
