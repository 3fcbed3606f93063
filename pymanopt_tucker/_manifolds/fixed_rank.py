"""The manifold of tensors with a fixed Tucker rank, as Pymanopt's optimizers see it.

Each method checks its arguments, and leaves the geometry to the `Frame` at the point.
"""

from collections.abc import Sequence
from math import hypot, prod
from typing import Any

import numpy as np

from .._support.arrays import Array, are_equal, norm
from .._support.cache import RecentPoints
from .._support.fields import gaussian
from .._support.inputs import (
    as_shape,
    one_of,
    refuse_tangent_vector,
    require_numbers,
    sparse_entries,
)
from .._support.memory import require_memory
from .._support.sparse import is_sparse
from .._tensors.algebra import mode_product
from .._tensors.autodiff import expansions
from .._tensors.autodiff.backends import as_complex, backend_of, in_one_backend
from .._tensors.hosvd import finite_tensor, orthonormalized, truncate
from .._tensors.ranks import as_rank, degrees_of_freedom
from .._tensors.tangents import terms_of
from .._tensors.truncation import independently, sequentially
from .._tensors.tucker import TuckerTensor, as_tensor, entries_form
from .base import TensorManifold
from .curvature import orthonormality_term, riemannian_hessian
from .geodesic import geodesic_end
from .tangent import TangentVector, refuse_tensor
from .tucker_frame import TuckerFrame, checked_parts

_RETRACTIONS = {"st-hosvd": sequentially, "t-hosvd": independently, "qr": None}
_COPIES_IN_A_STEP = 3  # of the stacked core and factors, that a retraction holds at once
_ROUNDING = 1e-11  # in UᴴU, up to which a factor counts as orthonormal


class FixedRankTucker(TensorManifold[TuckerFrame]):
    """Tensors of one shape and Tucker rank, with the Frobenius inner product.

    A point is a `TuckerTensor` `(core, U1, …, Ud)` with orthonormal factors, so a cost is
    `def cost(core, u1, u2, u3)` or, at any order, `def cost(*point)`. A tangent vector is a tuple
    of arrays of the same shapes: the velocities of the core and of the factors, each of the latter
    orthogonal to its factor. Only `tangent_to_dense` forms a full tensor.

    The geometry is that of Koch and Lubich (2010) and Kressner, Steinlechner and Vandereycken
    (2014), in the notation of Luo and Zhang (2023).

    Args:
        shape: The sizes of the modes, of which there are at least 2.
        rank: One integer per mode, or one for all.
        retraction: `"st-hosvd"` or `"t-hosvd"`, which truncate a core of twice the rank. Or `"qr"`,
            which adds the velocities and orthonormalizes the factors. That is right only to first
            order, but holds nothing larger than the core, as a high order needs.
        rng: The source of random points and tangents; whatever `np.random.default_rng` takes.
    """

    def __init__(
        self, shape: Any, rank: Any, *, retraction: str = "st-hosvd", rng: Any = None
    ) -> None:
        self.shape = as_shape(shape)
        self.rank = as_rank(rank, self.shape)
        self.part_shapes = [self.rank, *zip(self.shape, self.rank)]
        self.truncation = _RETRACTIONS[one_of(retraction, "retraction", _RETRACTIONS)]
        self.rng = np.random.default_rng(rng)
        self._frames = RecentPoints[TuckerFrame]()
        if self.truncation:
            advice = "Choose a lower rank, or at a high order retraction='qr'."
            require_step_memory(self.shape, self.rank, advice, self.field)
        kind, per_number = ("complex tensors", 2) if self.field is complex else ("tensors", 1)
        super().__init__(
            f"Manifold of {'x'.join(map(str, self.shape))} {kind} of Tucker rank {self.rank}",
            per_number * degrees_of_freedom(self.shape, self.rank),
            point_layout=len(self.shape) + 1,
        )

    def as_point(self, x: Any) -> TuckerTensor:
        """The HOSVD, at this manifold's rank, of a tensor in any form.

        Args:
            x: A full array, a `(core, U1, …)` tuple or a TensorLy `(core, factors)` pair. Its
                rank may be any, and its factors need not be orthonormal.
        """
        return truncate(self.as_tensor(x), self.rank, self.truncation or sequentially)

    def as_tensor(self, x: Any, name: str = "The tensor") -> TuckerTensor | Array:
        """A tensor in any form that `as_point` takes, not truncated. Errors call it `name`."""
        return self._in_our_field(self._of_our_shape(finite_tensor(x), name), name)

    def frame_at(self, point: Any) -> TuckerFrame:
        """The coordinates in which this package's optimizers step from a copy of the point.

        A point whose factors are not orthonormal is rewritten as the same tensor with factors that
        are.
        """
        parts = self.checked_parts(point, "point")
        tensor = TuckerTensor(*(part.copy() for part in parts))
        if not all(map(_is_orthonormal, tensor.factors)):
            tensor = self.as_point(tensor)
        return TuckerFrame(tensor, self.truncation)

    def checked_parts(self, parts: Any, name: str) -> list[Array]:
        return checked_parts(parts, self.part_shapes, name, self.field)

    def dist(self, point_a: Any, point_b: Any) -> float:
        """The Frobenius distance, which runs through the ambient space and not along a geodesic."""
        other = point_b if isinstance(point_b, np.ndarray) else _tensor_of(point_b)
        if self.truncation is None and isinstance(other, TuckerTensor):
            return np.float64(_distance_by_modes(_tensor_of(point_a), self._of_our_shape(other)))
        return np.float64(_tensor_of(point_a).distance(other))

    def projection(self, point: Any, vector: Any) -> TangentVector:
        """The orthogonal projection of a tensor onto the tangent space.

        Args:
            point: Where the space is tangent.
            vector: A `TuckerTensor` of any rank, a full array, or a sparse array of SciPy, pydata
                or pyttb. A sparse or Tucker tensor is not expanded. A tangent vector must be one
                at `point`. To move one from another point, use `transport`.
        """
        frame = self.recent_frame(point)
        if isinstance(vector, TangentVector):
            vector.require_origin(frame.point)
            return self.to_tangent_space(point, vector)
        if not is_sparse(vector):
            return frame.to_velocities(frame.project(self._of_our_shape(as_tensor(vector))))
        _, indices, values = sparse_entries(
            self._of_our_shape(vector), "The array", allow_complex=self.field is complex
        )
        pullback = entries_form(indices, self.shape).pullback(values)
        return frame.to_velocities(frame.project_by(pullback))

    def to_tangent_space(self, point: Any, vector: Any) -> TangentVector:
        """Remove the drift that rounding gives a tangent vector."""
        if isinstance(vector, np.ndarray | TuckerTensor) or is_sparse(vector):
            return self.projection(point, vector)
        frame = self.recent_frame(point)
        core, *velocities = map(np.array, frame.checked(list(vector), "tangent vector"))
        for factor, velocity in zip(frame.factors, velocities):
            if len(factor) == factor.shape[1]:  # projecting would leave only rounding errors
                velocity -= velocity
            else:
                velocity -= factor @ (factor.conj().T @ velocity)
        return TangentVector([core, *velocities]).at(frame.point)

    def tangent_to_tucker(self, point: Any, vector: Any) -> TuckerTensor:
        """A tangent vector as a tensor of twice the rank, in each mode that is reduced.

        Inside a cost, it can be differentiated in the point and in the vector.
        """
        refuse_tensor(vector)
        if not backend_of([*point, *vector]):
            frame = self.recent_frame(point)
            velocities = frame.checked(vector, "tangent vector")
            return frame.embed(frame.from_velocities(velocities))
        # The product rule, whose terms share their other factors.
        parts = in_one_backend([*_tensor_of(point), *vector])[: len(point)]
        return expansions.jvp(lambda term: TuckerTensor(*term), parts, vector)

    def tangent_to_dense(self, point: Any, vector: Any) -> Array:
        """A tangent vector as a full array."""
        return self.tangent_to_tucker(point, vector).to_dense()

    def retraction(self, point: Any, tangent_vector: Any) -> TuckerTensor:
        """The HOSVD of the sum, computed on a core of twice the rank, or the QR retraction."""
        frame = self.recent_frame(point)
        return frame.retract(frame.from_velocities(tangent_vector))

    def exp(self, point: Any, tangent_vector: Any) -> TuckerTensor:
        """The end of the geodesic, by numerical integration. `retraction` is far cheaper."""
        refuse_tensor(tangent_vector)
        end = geodesic_end(self.recent_frame(point), tangent_vector)
        return self.frame_at(end).point

    def log(self, point_a: Any, point_b: Any) -> TangentVector:
        """The difference of the points, projected on the tangent space at the first.

        This is the logarithm to second order, and exactly the descent direction of ½ `dist`².
        """
        frame = self.recent_frame(point_a)
        return frame.to_velocities(frame.project(_tensor_of(point_b)) - frame.position)

    def pair_mean(self, point_a: Any, point_b: Any) -> TuckerTensor:
        """The HOSVD of the mean of two points."""
        return self.as_point((_tensor_of(point_a) + _tensor_of(point_b)) / 2)

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> TangentVector:
        """Project a tangent vector at one point onto the tangent space at another."""
        if self.truncation:
            return self.projection(point_b, self.tangent_to_tucker(point_a, tangent_vector_a))
        refuse_tensor(tangent_vector_a)
        terms = terms_of(self.recent_frame(point_a).regular_point, tangent_vector_a)
        frame = self.recent_frame(point_b)
        projections = [frame.project(TuckerTensor(*term)) for term in terms]
        return frame.to_velocities(np.sum(projections, axis=0))

    def euclidean_to_riemannian_gradient(
        self, point: Any, euclidean_gradient: Any
    ) -> TangentVector:
        """Convert a gradient with respect to the core and the factors."""
        frame = self._frame_for_partials(point)
        partials = frame.checked(euclidean_gradient, "Euclidean gradient")
        return frame.to_velocities(frame.from_partials(partials))

    def euclidean_to_riemannian_hessian(
        self, point: Any, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Any
    ) -> TangentVector:
        """Convert a Hessian-vector product in the core and the factors, curvature included."""
        frame = self._frame_for_partials(point)
        partials = frame.checked(euclidean_gradient, "Euclidean gradient")
        refuse_tensor(tangent_vector)
        change = TangentVector(frame.checked(euclidean_hessian, "Euclidean Hessian"))
        change += orthonormality_term(frame, partials, tangent_vector)
        gradient = frame.from_partials(partials)
        return frame.to_velocities(riemannian_hessian(frame, gradient, change, tangent_vector))

    def random_tensor(self, rng: np.random.Generator) -> TuckerTensor:
        """A Gaussian core, and factors that span uniformly random subspaces."""
        core, *factors = (gaussian(rng, shape, self.field) for shape in self.part_shapes)
        return TuckerTensor(core, *(np.linalg.qr(factor)[0] for factor in factors))

    def _frame_for_partials(self, point: Any) -> TuckerFrame:
        """The frame at a point whose factors it keeps. Any other point is refused.

        Derivatives in the user's factors would mean nothing in a frame that had rewritten those.
        """
        frame = self.recent_frame(point)
        if not are_equal(frame.factors, point[1:]):
            raise ValueError(
                "The factors of this point are not orthonormal. Start from "
                "manifold.as_point(point), which is the same tensor."
            )
        return frame

    def _in_our_field(self, tensor: TuckerTensor | Array, name: str) -> TuckerTensor | Array:
        """The tensor, made complex on a complex manifold. A real manifold refuses a complex one."""
        if isinstance(tensor, TuckerTensor):
            return TuckerTensor(self._in_our_field(tensor.core, name), *tensor.factors)
        require_numbers(tensor.dtype, name, allow_complex=self.field is complex)
        return as_complex(tensor) if self.field is complex else tensor


class ComplexFixedRankTucker(FixedRankTucker):
    """Complex tensors of one shape and Tucker rank, with the metric Re⟨·,·⟩.

    It has the arguments and the methods of `FixedRankTucker`. The factors of a point satisfy
    UᴴU = I. As in Pymanopt's complex manifolds, `dim` counts real numbers, and a cost is real.
    """

    field = complex


def _tensor_of(point: Any) -> TuckerTensor:
    """The point as a tensor, with no check of its rank and no change to its factors."""
    refuse_tangent_vector(point, "The point")
    return point if isinstance(point, TuckerTensor) else TuckerTensor(*point)


def _distance_by_modes(first: TuckerTensor, second: TuckerTensor) -> float:
    """Return the distance to rounding, with no core larger than those of the two tensors.

    The second is projected on the first's factors, one mode after another. The parts that are lost
    on the way and the difference that remains are all orthogonal to each other.
    """
    first, (core, *factors), lost = orthonormalized(first), orthonormalized(second), []
    for mode, (ours, theirs) in enumerate(zip(first.factors, factors)):
        overlap = ours.conj().T @ theirs
        _, missed = np.linalg.qr(theirs - ours @ overlap)
        lost.append(norm(mode_product(core, missed, mode)))
        core = mode_product(core, overlap, mode)
    return hypot(norm(first.core - core), *lost)


def _is_orthonormal(factor: Array) -> bool:
    return bool(abs(factor.conj().T @ factor - np.eye(factor.shape[1])).max() < _ROUNDING)


def require_step_memory(
    shape: Sequence[int],
    rank: Sequence[int],
    advice: str = "Choose a lower rank.",
    field: type = float,
) -> None:
    """Refuse a rank at which a retraction, with its stacked core and factors, cannot be held."""
    stacked = prod(2 * size for size in rank) + 2 * sum(p * r for p, r in zip(shape, rank))
    require_memory(
        _COPIES_IN_A_STEP * np.dtype(field).itemsize * stacked,
        f"A step at shape {shape} and rank {rank}",
        advice,
    )
