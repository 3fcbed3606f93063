"""The manifold of tensor trains with a fixed rank, as Pymanopt's optimizers see it.

Each method checks its arguments, and leaves the geometry to the `TrainFrame` at the point.
"""

from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._support.arrays import Array, are_equal
from .._support.cache import RecentPoints
from .._support.inputs import as_shape, finite_array, sparse_entries
from .._support.memory import require_memory
from .._support.sparse import is_sparse
from .._tensors.algebra import flatten
from .._tensors.train import TensorTrain, finite_train, train_or_array, tt_svd
from .._tensors.train_algebra import array_gradient, inner_gradient, left_orthogonal
from .._tensors.train_ranks import as_train_rank, core_shapes, train_dimension
from .._tensors.tucker import entries_form
from .base import TensorManifold
from .geodesic import train_geodesic_end
from .tangent import TangentVector, refuse_tensor
from .train_frame import TrainFrame

_COPIES_IN_A_STEP = 16  # of the cores, as a retraction holds a few trains of twice the rank
_ROUNDING = 1e-11  # in UᵀU, up to which a core counts as left-orthogonal


class FixedRankTensorTrain(TensorManifold[TrainFrame]):
    """Real tensors of one shape and tensor-train rank, with the Frobenius inner product.

    A point is a `TensorTrain` whose cores, but for the last, are left-orthogonal. So a cost is
    `def cost(*cores)`, and it must depend on the cores only through the tensor that they form. A
    tangent vector is a tuple of arrays of the same shapes: the velocities of the cores, each but
    the last orthogonal to its core. Only `tangent_to_dense` forms a full tensor.

    The geometry is that of Holtz, Rohwedder and Schneider (2012) and Steinlechner (2016).

    Args:
        shape: The sizes of the d modes, of which there are at least 2.
        rank: The d − 1 inner ranks, or one for all, which is lowered near the ends where it must
            be.
        rng: The source of random points and tangents; whatever `np.random.default_rng` takes.
    """

    def __init__(self, shape: Any, rank: Any, *, rng: Any = None) -> None:
        self.shape = as_shape(shape)
        self.rank = as_train_rank(rank, self.shape)
        self.part_shapes = core_shapes(self.shape, self.rank)
        self.rng = np.random.default_rng(rng)
        self._frames = RecentPoints[TrainFrame]()
        require_memory(
            _COPIES_IN_A_STEP * 8 * sum(map(prod, self.part_shapes)),
            f"A step at shape {self.shape} and rank {self.rank}",
            "Choose a lower rank.",
        )
        super().__init__(
            f"Manifold of {'x'.join(map(str, self.shape))} tensor trains of rank {self.rank}",
            train_dimension(self.shape, self.rank),
            point_layout=len(self.shape),
        )

    def as_point(self, x: Any) -> TensorTrain:
        """The TT-SVD, at this manifold's rank, of a full array or of any train or list of cores."""
        tensor = self.as_tensor(x)
        if isinstance(tensor, TensorTrain):
            return tensor.truncate(self.rank)
        return tt_svd(tensor, self.rank)

    def as_tensor(self, x: Any, name: str = "The tensor") -> TensorTrain | Array:
        """A tensor in any form that `as_point` takes, not truncated. Errors call it `name`."""
        x = self._of_our_shape(train_or_array(x), name)
        return finite_train(x) if isinstance(x, TensorTrain) else finite_array(x, name)

    def frame_at(self, point: Any) -> TrainFrame:
        """The coordinates in which this package's optimizers step from a copy of the point.

        A train that is not left-orthogonal is rewritten as the same tensor with cores that are.
        """
        cores = [core.copy() for core in self.checked_parts(point, "point")]
        if not all(map(_is_left_orthogonal, cores[:-1])):
            cores = left_orthogonal(finite_train(TensorTrain(*cores)))
        return TrainFrame(TensorTrain(*cores))

    def dist(self, point_a: Any, point_b: Any) -> float:
        """The Frobenius distance, which runs through the ambient space and not along a geodesic."""
        return np.float64(train_or_array(point_a).distance(point_b))

    def projection(self, point: Any, vector: Any) -> TangentVector:
        """The orthogonal projection of a tensor onto the tangent space.

        Args:
            point: Where the space is tangent.
            vector: A `TensorTrain` of any rank, a full array, or a sparse array of SciPy, pydata
                or pyttb. A train or a sparse array is not expanded. A tangent vector must be
                one at `point`. To move one from another point, use `transport`.
        """
        if isinstance(vector, TangentVector):
            vector.require_origin(self.recent_frame(point).point)
            return self.to_tangent_space(point, vector)
        if is_sparse(vector):
            _, indices, values = sparse_entries(self._of_our_shape(vector), "The array")
            pullback = entries_form(indices, self.shape).on_trains.pullback(values)
        elif isinstance(tensor := self.as_tensor(vector), TensorTrain):
            pullback = partial(inner_gradient, tensor)
        else:
            pullback = partial(array_gradient, tensor)
        frame = self.recent_frame(point)
        return frame.to_velocities(frame.project_by(pullback))

    def to_tangent_space(self, point: Any, vector: Any) -> TangentVector:
        """Remove the drift that rounding gives a tangent vector."""
        if isinstance(vector, np.ndarray | TensorTrain) or is_sparse(vector):
            return self.projection(point, vector)
        frame = self.recent_frame(point)
        # The constraint acts on the left of each core, so it is the same for the velocities.
        velocities = flatten(frame.checked(list(vector), "tangent vector"))
        return TangentVector(frame.split(frame.constrain(velocities))).at(frame.point)

    def tangent_to_train(self, point: Any, vector: Any) -> TensorTrain:
        """A tangent vector as a train of twice the rank."""
        refuse_tensor(vector)
        frame = self.recent_frame(point)
        velocities = frame.checked(vector, "tangent vector")
        return TensorTrain(*frame.embed(frame.from_velocities(velocities)))

    def tangent_to_dense(self, point: Any, vector: Any) -> Array:
        """A tangent vector as a full array."""
        return self.tangent_to_train(point, vector).to_dense()

    def retraction(self, point: Any, tangent_vector: Any) -> TensorTrain:
        """The TT-SVD of the sum, computed on a train of twice the rank."""
        frame = self.recent_frame(point)
        return frame.moved(frame.from_velocities(tangent_vector)).point

    def exp(self, point: Any, tangent_vector: Any) -> TensorTrain:
        """The end of the geodesic, by numerical integration. `retraction` is far cheaper."""
        refuse_tensor(tangent_vector)
        return self.frame_at(train_geodesic_end(self.recent_frame(point), tangent_vector)).point

    def log(self, point_a: Any, point_b: Any) -> TangentVector:
        """The difference of the points, projected on the tangent space at the first.

        This is the logarithm to second order, and exactly the descent direction of ½ `dist`².
        """
        return self.projection(point_a, train_or_array(point_b) - train_or_array(point_a))

    def pair_mean(self, point_a: Any, point_b: Any) -> TensorTrain:
        """The TT-SVD of the mean of two points."""
        return self.as_point((train_or_array(point_a) + train_or_array(point_b)) / 2)

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> TangentVector:
        """Project a tangent vector at one point onto the tangent space at another."""
        return self.projection(point_b, self.tangent_to_train(point_a, tangent_vector_a))

    def euclidean_to_riemannian_gradient(
        self, point: Any, euclidean_gradient: Any
    ) -> TangentVector:
        """Convert a gradient with respect to the cores."""
        frame = self._frame_for_partials(point)
        partials = frame.checked(euclidean_gradient, "Euclidean gradient")
        return frame.to_velocities(frame.from_partials(partials))

    def euclidean_to_riemannian_hessian(
        self, point: Any, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Any
    ) -> TangentVector:
        """Convert a Hessian-vector product in the cores, curvature included."""
        frame = self._frame_for_partials(point)
        gradient = frame.from_partials(frame.checked(euclidean_gradient, "Euclidean gradient"))
        change = frame.checked(euclidean_hessian, "Euclidean Hessian")
        refuse_tensor(tangent_vector)
        return frame.to_velocities(frame.riemannian_hessian(gradient, change, tangent_vector))

    def random_tensor(self, rng: np.random.Generator) -> TensorTrain:
        """Left-orthogonal cores that span uniformly random subspaces, and a Gaussian last one."""
        *cores, last = map(rng.standard_normal, self.part_shapes)
        bases = (np.linalg.qr(x.reshape(-1, x.shape[2]))[0].reshape(x.shape) for x in cores)
        return TensorTrain(*bases, last)

    def _frame_for_partials(self, point: Any) -> TrainFrame:
        """The frame at a point whose cores it keeps. Any other point is refused.

        Derivatives in the user's cores would mean nothing in a frame that had rewritten those.
        """
        frame = self.recent_frame(point)
        if not are_equal(frame.point[:-1], point[:-1]):
            raise ValueError(
                "The cores of this point are not left-orthogonal. Start from "
                "manifold.as_point(point), which is the same tensor."
            )
        return frame


def _is_left_orthogonal(core: Array) -> bool:
    basis = core.reshape(-1, core.shape[2])
    return bool(abs(basis.T @ basis - np.eye(basis.shape[1])).max() < _ROUNDING)
