"""Pymanopt's manifolds, with the faults that they have in its release 2.2 put right.

The frames use these copies, so this package's optimizers and checks see the true geometry. The
user's own manifold is not changed, and Pymanopt's optimizers go on using that.
"""

from copy import copy
from typing import Any

import numpy as np
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold
from scipy.linalg import solve_continuous_lyapunov

from .._support.arrays import EPSILON, Array

_RIM = EPSILON**0.5  # the distance from the rim at which the inverse metric is down to rounding


class _UnitaryGroup(manifolds.UnitaryGroup):
    def projection(self, point: Array, vector: Array) -> Array:
        """Take the skew-Hermitian part. Pymanopt's skew-symmetric one makes the gradient wrong."""
        return self.to_tangent_space(point, np.swapaxes(point, -1, -2).conj() @ vector)


class _Elliptope(manifolds.Elliptope):
    def projection(self, point: Array, vector: Array) -> Array:
        """Remove the part that only rotates the point, which Pymanopt adds once more instead."""
        tangent = self.euclidean_to_riemannian_gradient(point, vector)
        rotation = solve_continuous_lyapunov(point.T @ point, point.T @ tangent - tangent.T @ point)
        return tangent - point @ rotation

    to_tangent_space = projection


class _ComplexCircle(manifolds.ComplexCircle):
    def exp(self, point: Array, tangent_vector: Array) -> Array:
        """Turn each entry. Pymanopt stores the result in a real array."""
        return point * np.exp(1j * (point.conj() * tangent_vector).imag)


class _PoincareBall(manifolds.PoincareBall):
    def retraction(self, point: Array, tangent_vector: Array) -> Array:
        """Go at most a distance of 1. A long geodesic ends at the rim, where no slope is left."""
        lengths = np.linalg.norm(tangent_vector, axis=-1, keepdims=True)
        lengths *= self.conformal_factor(point)
        return self.exp(point, tangent_vector / np.maximum(lengths, 1))


_MENDED = {
    kind.__base__: kind for kind in (_UnitaryGroup, _Elliptope, _ComplexCircle, _PoincareBall)
}
_WITHOUT_HESSIAN = manifolds.FixedRankEmbedded, manifolds.SpecialHermitianPositiveDefinite


def lacks_hessian(manifold: Manifold) -> bool:
    """Whether Pymanopt cannot convert a Euclidean Hessian on this manifold of its own."""
    if isinstance(manifold, manifolds.Product):
        return any(map(lacks_hessian, manifold.manifolds))
    return type(manifold) in _WITHOUT_HESSIAN


def is_at_rim(manifold: Manifold, point: Any) -> bool:
    """Whether a point is so near a hyperbolic ball's rim that every slope there looks flat."""
    if isinstance(manifold, manifolds.Product):
        return any(map(is_at_rim, manifold.manifolds, point))
    if not isinstance(manifold, manifolds.PoincareBall):
        return False
    return bool(1 - np.linalg.norm(point, axis=-1).max() < _RIM)


def mended(manifold: Manifold) -> Manifold:
    """Return a manifold with the same points and tangent vectors, and none of the known faults."""
    if isinstance(manifold, manifolds.Product):
        manifold = copy(manifold)
        manifold.manifolds = tuple(map(mended, manifold.manifolds))
    elif kind := _MENDED.get(type(manifold)):
        manifold = copy(manifold)
        manifold.__class__ = kind
    return manifold
