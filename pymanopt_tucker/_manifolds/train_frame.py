"""Orthonormal coordinates for the tangent space at a tensor train.

They are those of Holtz, Rohwedder and Schneider (Numer. Math. 2012), in the form of Steinlechner
(SIAM J. Sci. Comput. 2016).
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.linalg.lapack import dtrtri

from .._support.arrays import NEGLIGIBLE, Array, norm
from .._support.inputs import require_real
from .._tensors.algebra import consecutive_slices, flatten, generic_array
from .._tensors.autodiff.train_forms import train_pullback_change
from .._tensors.lapack import qr
from .._tensors.tangents import Parts, Pullback
from .._tensors.train import TensorTrain
from .._tensors.train_algebra import (
    Cores,
    at_most,
    inner_gradient,
    left_orthogonal,
    mirrored,
    overlaps,
    rounded,
    tangent_blocks,
    tangent_train,
    times_core,
)
from .frame import Frame
from .tangent import TangentVector, checked_arrays, refuse_tensor

_SMALLEST_SINGULAR_VALUE = 1e-16  # relative to the norm
_NUDGE = 4e-16  # how far each core of a train below it is moved, relative to the core's norm


class TrainFrame(Frame[TensorTrain, Parts]):
    """The tangent space at a left-orthogonal train X = U₁ ⋯ U_d.

    Let X = U₁ ⋯ U_k R_kᵀ V_{k+1} ⋯ V_d, with right-orthogonal cores V and triangles R. Then

        ξ = Σ_k U₁ ⋯ U_{k−1} D_k V_{k+1} ⋯ V_d,    with U_kᵀ D_k = 0 for k < d,

    is a tangent vector, and its *coordinates* are (D₁, …, D_d) in one flat array. They are
    orthonormal. The *velocities* of the same vector are δU_k = D_k R_k⁻ᵀ, where R_d = 1.

    Attributes:
        point: X.
        blocks: Where each D_k lies in the coordinates.
    """

    is_scalable = True

    def __init__(self, point: TensorTrain) -> None:
        self.point = point
        self.blocks = consecutive_slices([core.size for core in point])
        self.size = self.blocks[-1].stop

    @cached_property
    def _factorization(self) -> tuple[TensorTrain, list[Array], list[Array]]:
        """The regular point, with its V_k and its R_k.

        A train that lacks full rank is nudged by rounding errors, so that an optimizer can leave
        it. What is then still too small on a triangle's diagonal is raised.
        """
        floor = _SMALLEST_SINGULAR_VALUE * (self.point_norm or NEGLIGIBLE)
        rights, triangles = _right_factors(self.point)
        if min(abs(triangle.diagonal()).min() for triangle in triangles) >= floor:
            return self.point, rights, [*triangles, np.ones((1, 1))]
        sizes = [_NUDGE * norm(core) or NEGLIGIBLE for core in self.point]
        nudges = self.split(generic_array((self.size,)))
        point = TensorTrain(*(x + size * e for x, size, e in zip(self.point, sizes, nudges)))
        rights, triangles = _right_factors(point)
        for triangle in triangles:
            small = np.flatnonzero(abs(triangle.diagonal()) < floor)
            triangle[small, small] = floor
        return point, rights, [*triangles, np.ones((1, 1))]

    @property
    def regular_point(self) -> TensorTrain:
        return self._factorization[0]

    @property
    def rights(self) -> list[Array]:
        """The cores V_k. The first, which no tangent vector holds, has the norm."""
        return self._factorization[1]

    @cached_property
    def _inverse_triangles(self) -> list[Array]:
        return [dtrtri(triangle)[0] for triangle in self._factorization[2]]

    @cached_property
    def _bases(self) -> list[Array]:
        """Each U_k but the last, as a matrix with orthonormal columns."""
        return [core.reshape(-1, core.shape[2]) for core in self.point[:-1]]

    @cached_property
    def position(self) -> Array:
        coordinates = np.zeros(self.size)
        coordinates[self.blocks[-1]] = self.point[-1].ravel()
        return coordinates

    @property
    def arguments(self) -> dict[str, slice]:
        return {f"the core of mode {mode}": block for mode, block in enumerate(self.blocks)}

    def split(self, coordinates: Array) -> list[Array]:
        """Return a view of each D_k."""
        return [coordinates[at].reshape(core.shape) for at, core in zip(self.blocks, self.point)]

    def constrain(self, coordinates: Array) -> Array:
        result = np.array(coordinates, order="C")
        for block, basis in zip(self.blocks, self._bases):
            rows = result[block].reshape(len(basis), -1)
            # Of a square basis, projecting would leave only rounding errors.
            rows -= rows if len(basis) == basis.shape[1] else basis.dot(basis.T.dot(rows))
        return result

    def checked(self, vector: Parts, name: str) -> list[Array]:
        return checked_arrays(vector, [core.shape for core in self.point], name)

    def from_velocities(self, velocities: Parts) -> Array:
        refuse_tensor(velocities)
        coordinates = flatten(rate @ r.T for rate, r in zip(velocities, self._factorization[2]))
        require_real(coordinates.dtype, "A vector at a train")
        return coordinates

    def to_velocities(self, coordinates: Array) -> TangentVector:
        moves = self.split(coordinates)
        velocities = (move @ r.T for move, r in zip(moves, self._inverse_triangles))
        return TangentVector(velocities).at(self.point)

    def from_partials(self, partials: Parts) -> Array:
        return self.constrain(flatten(map(np.matmul, partials, self._inverse_triangles)))

    def embed(self, coordinates: Array) -> list[Array]:
        """Return the tangent vector as the cores of a train of twice the rank."""
        return tangent_train(self.regular_point, self.split(coordinates), self.rights)

    def project_by(self, pullback: Pullback) -> Array:
        """Return the coordinates of the projection of a tensor Z that is known by its pullback."""
        return self.constrain(self.gradient_by(pullback))

    def gradient_by(self, pullback: Pullback) -> Array:
        """Return the gradient of ⟨Z, ξ⟩ in free D_k, which takes no division by singular values."""
        moves, _ = tangent_blocks(pullback(self.embed(np.zeros(self.size))))
        return flatten(moves)

    def riemannian_hessian(self, gradient: Array, change: Parts, velocities: Parts) -> Array:
        """Return the product of a cost's Riemannian Hessian with a tangent vector.

        Let G be the Riemannian gradient, held fixed as a tensor. Then f(X) − ⟨G, X⟩ has the same
        Riemannian Hessian as f, because G is tangent. It is stationary here, so its Hessian in the
        cores is its Riemannian one.

        Args:
            gradient: The coordinates of G.
            change: The product of the Hessian of f in the cores with the velocities.
            velocities: The tangent vector.
        """
        pullback = partial(inner_gradient, self.embed(gradient))
        of_gradient = train_pullback_change(pullback, self.regular_point, velocities)
        return self.from_partials(TangentVector(change) - of_gradient)

    def transported(self, origin: "TrainFrame", vectors: Array) -> Array:
        """Carry rows of coordinates from a nearby frame, each D_k to its own counterpart.

        That differs from the whole projection by the order of the distance between the points.
        """
        lefts = overlaps(self.point[:-1], origin.point[:-1])
        rights = overlaps(mirrored(self.rights[1:]), mirrored(origin.rights[1:]))[::-1]
        moves = []
        for block, left, right in zip(self.blocks, lefts, rights):
            turned = left @ vectors[:, block].reshape(len(vectors), len(left), -1)
            moves.append((turned.reshape(-1, len(right)) @ right.T).reshape(len(vectors), -1))
        return self.constrain(np.hstack(moves).T).T

    def straightened(self, coordinates: Array) -> tuple[TensorTrain, list[Array]]:
        """Return X plus the zero tangent vector, at three times the rank, and a step in its D_k.

        Each term of that sum holds at most one D_k, so the tensor is linear in all of them at once.
        """
        zero = TensorTrain(*self.embed(np.zeros(self.size)))
        point = self.regular_point + zero
        end = self.regular_point + TensorTrain(*self.embed(coordinates))
        return point, list(map(np.subtract, end, point))

    def moved(self, coordinates: Array) -> "TrainFrame":
        """Return the frame at the TT-SVD of X + ξ, which is computed at twice the rank."""
        cores = rounded(self.embed(self.position + coordinates), at_most(self.point.rank))
        return TrainFrame(TensorTrain(*cores))

    def chart(self, coordinates: Array) -> tuple[TensorTrain, Callable[[Parts], Array]]:
        """Return the train reached by moving each core straight along its velocity."""
        velocities = self.to_velocities(coordinates)
        return TensorTrain(*map(np.add, self.regular_point, velocities)), self.from_partials

    def moved_in_chart(self, coordinates: Array) -> "TrainFrame":
        return TrainFrame(TensorTrain(*left_orthogonal(self.chart(coordinates)[0])))


def _right_factors(cores: Cores) -> tuple[list[Array], list[Array]]:
    """Return the cores V_k of a left-orthogonal train, and the triangle R_k of each bond."""
    *others, first = mirrored(cores)
    rights, triangles, triangle = [], [], np.ones((1, 1))
    for core in others:
        basis, triangle = qr(times_core(triangle, core))
        rights.append(basis.reshape(core.shape))
        triangles.append(triangle)
    rights.append(times_core(triangle, first).reshape(first.shape))
    return mirrored(rights), triangles[::-1]
