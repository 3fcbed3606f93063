"""Distances on Pymanopt's manifolds that are right down to rounding.

Pymanopt takes an angle from its cosine, which leaves an error of 1e-8 in each, or gives NaN. That
would hide that a run has reached its target. Here an angle comes from its chord instead. On a
quotient, the second point is first turned to face the first.
"""

from math import hypot
from typing import Any

import numpy as np
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from .._manifolds.mended import mended
from .._manifolds.points import arrays_of
from .._support.arrays import Array
from .._tensors.tucker import TuckerTensor

_NEAR = 1e-6  # a distance at which an arccosine has only four digits left
_SPHERES = (
    manifolds.Sphere,
    manifolds.SphereSubspaceIntersection,
    manifolds.SphereSubspaceComplementIntersection,
)
_FACTORS = manifolds.PSDFixedRank, manifolds.PSDFixedRankComplex, manifolds.Elliptope


def distance(manifold: Manifold, point: Any, other: Any) -> float:
    """Return the geodesic distance, or where Pymanopt has none, that in the surrounding space.

    The point of a run that has diverged is at a distance of NaN.
    """
    if isinstance(manifold, manifolds.Product):
        return hypot(*map(distance, manifold.manifolds, point, other))
    if not all(np.isfinite(array).all() for array in arrays_of(point)):
        return np.nan
    if isinstance(manifold, _SPHERES):
        return _arcs(np.linalg.norm(point - other))
    if isinstance(manifold, manifolds.Oblique):
        return _arcs(np.linalg.norm(point - other, axis=0))
    if isinstance(manifold, manifolds.ComplexCircle):
        return _arcs(abs(point - other))
    if isinstance(manifold, manifolds.Grassmann | manifolds.ComplexGrassmann):
        return _arcs(np.linalg.svd(point - _facing(other, point), compute_uv=False))
    if isinstance(manifold, _FACTORS):
        return float(np.linalg.norm(point - _facing(other, point)))
    if isinstance(manifold, manifolds.FixedRankEmbedded):
        first, second = (TuckerTensor(np.diag(s), u, vt.T) for u, s, vt in (point, other))
        return float(first.distance(second))
    try:
        return _own_distance(mended(manifold), point, other)
    except NotImplementedError:
        pairs = zip(arrays_of(point), arrays_of(other, like=point))
        return hypot(*(np.linalg.norm(ours - theirs) for ours, theirs in pairs))


def _arcs(chords: Any) -> float:
    """Return the norm of the angles that have these chords on a unit circle."""
    return float(np.linalg.norm(2 * np.arcsin(np.minimum(chords / 2, 1))))


def _facing(matrix: Array, goal: Array) -> Array:
    """Return the matrix times the unitary one that brings it nearest to the goal (Procrustes)."""
    left, _, right = np.linalg.svd(np.swapaxes(np.conj(matrix), -1, -2) @ goal)
    return matrix @ (left @ right)


def _own_distance(manifold: Manifold, point: Any, other: Any) -> float:
    """Return `manifold.dist`, or between near points the length of their tangent difference.

    The two agree there, and the second has no rounding error of an inverse cosine.
    """
    far = float(manifold.dist(point, other))
    if far >= _NEAR or not isinstance(point, np.ndarray):
        return far
    near = float(manifold.norm(point, manifold.projection(point, other - point)))
    return near if near < _NEAR else far  # on a quotient, near points may differ widely
