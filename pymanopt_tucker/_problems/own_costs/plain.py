"""The local model of a `pymanopt.Problem`, from the problem's own derivatives.

Pymanopt passes a point of a `Product` as a list, and any other point bare. In this folder points,
gradients and velocities are always lists, with one item for each component of the manifold.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pymanopt
from pymanopt.manifolds import Product

from ..._designs.jacobian import Operator
from ..._manifolds.fixed_rank import frames_of
from ..._manifolds.product import components_of, product_of
from ..._manifolds.tucker_frame import TuckerFrame
from ..._solver.model import LocalModel
from ..._support.arrays import Array, norm
from ..._tensors.algebra import generic_array
from ..._tensors.tucker import TuckerTensor

# Up to this many entries of an array are worth a product with H each, to find their curvatures.
_MOST_PROBED_ENTRIES = 32

Self = TypeVar("Self", bound="PlainModel")


class PlainModel(LocalModel):
    """The model whose operator H is the problem's Riemannian Hessian, so a step is Newton's.

    Its subclasses leave out the curvature of the Tucker manifolds. They apply a Hessian in the
    cost's own arguments, between `velocities` and `from_changes`.

    Attributes:
        problem: The user's problem.
        product: The frame, as that of a product of one or more components.
    """

    def __init__(self, problem: Any, frame: Any) -> None:
        super().__init__(frame)
        self.problem = problem
        self.product = product_of(frame)

    def at(self: Self, frame: Any) -> Self:
        return type(self)(self.problem, frame)

    @cached_property
    def points(self) -> list[Any]:
        """The point at which derivatives are taken, whose cores have full rank (see `Frame`)."""
        return [
            TuckerTensor(frame.core, *frame.factors)
            if isinstance(frame, TuckerFrame)
            else frame.point
            for frame in self.product.frames
        ]

    def call(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> Sequence[Any]:
        """Call one of the problem's derivatives at this point, with lists, and return a list."""
        return call_with_lists(self.problem, function, self.points, *arguments)

    def cost_at(self, points: Sequence[Any]) -> float:
        """The cost at points that need not lie on the manifold."""
        is_product = isinstance(self.problem.manifold, Product)
        with np.errstate(all="ignore"):  # a trial step may leave the domain, and is then refused
            return as_cost(self.problem.cost(points if is_product else points[0]))

    @cached_property
    def cost(self) -> float:
        return self.cost_at(self.product.point)

    @cached_property
    def gradient(self) -> Array:
        return self.coordinates(self.call(self.problem.riemannian_gradient), "Riemannian gradient")

    @cached_property
    def partials(self) -> Sequence[Any]:
        """The Euclidean gradient."""
        return self.call(self.problem.euclidean_gradient)

    def apply(self, step: Array) -> Array:
        images = self.call(self.problem.riemannian_hessian, self._tangent_vectors(step))
        return self.coordinates(images, "Riemannian Hessian")

    @property
    def prefers_direct(self) -> bool:
        return False  # each column of the matrix costs as much as a step of conjugate gradients

    @cached_property
    def extent(self) -> Array:
        """The point in the units of the coordinates, against which a step is long or short.

        Unlike the frame's `position`, it includes the part of the point that is not tangent,
        which on a sphere is all of it.
        """
        parts = [
            frame.position if isinstance(frame, TuckerFrame) else frame.from_velocities(frame.point)
            for frame in self.product.frames
        ]
        return np.concatenate(parts)

    @cached_property
    def point_norm(self) -> float:
        return norm(self.extent)

    @property
    def has_own_preconditioner(self) -> bool:
        """Whether the user gave one. Pymanopt otherwise fills in an identity of its own."""
        module = getattr(self.problem.preconditioner, "__module__", None)
        return module != pymanopt.Problem.__module__

    def preconditioner(self, damping: float) -> Operator | None:
        if self.has_own_preconditioner:
            return self._precondition
        return self.block_preconditioner(0, damping) if len(self.product.frames) == 1 else None

    def block_preconditioner(self, component: int, damping: float) -> Operator | None:
        """An approximate inverse of one component's block of H + damping·I, if one is known."""
        return None

    def _precondition(self, residual: Array) -> Array:
        """Apply the problem's own preconditioner, which may change its argument in place."""
        images = self.call(self.problem.preconditioner, self._tangent_vectors(residual.copy()))
        return self.product.constrain(self.coordinates(images, "result of the preconditioner"))

    def curvature_in(self, span: slice) -> float:
        """The size of the eigenvalues of H's diagonal block on some coordinates."""
        return norm(self.apply(self.generic_step(span))[span])

    def diagonal(self, span: slice) -> Array:
        """The sizes of H's diagonal entries on some coordinates, or one size for all of many."""
        if span.stop - span.start > _MOST_PROBED_ENTRIES:
            return np.array([self.curvature_in(span)])
        entries = range(span.start, span.stop)
        return np.array([self.curvature_in(slice(entry, entry + 1)) for entry in entries])

    def generic_step(self, span: slice = slice(None)) -> Array:
        """A step of norm 1 that moves the coordinates in `span` alone, or 0 if they cannot move."""
        step = np.zeros(self.product.size)
        step[span] = generic_array(step[span].shape)
        step = self.product.constrain(step)
        return step / (norm(step) or 1)

    def _tangent_vectors(self, step: Array) -> list[Any]:
        """A step as Pymanopt's tangent vectors, which on a product are a list with arithmetic."""
        vectors = [frame.to_velocities(part) for frame, part in self.product.paired(step)]
        manifold = self.problem.manifold
        if isinstance(manifold, Product):
            return type(manifold.zero_vector(self.points))(vectors)
        return vectors

    def velocities(self, step: Array) -> list[Any]:
        """A step as the rates of change of the cost's arguments."""
        return [
            frame.to_velocities(part) if isinstance(frame, TuckerFrame) else frame.embed(part)
            for frame, part in self.product.paired(step)
        ]

    def from_changes(self, changes: Sequence[Any], step: Array) -> Array:
        """H step, from the change of the Euclidean gradient along the step's velocities.

        For a tensor, the change must already be free of the manifold's curvature. The other
        manifolds add theirs, as a cost on them may have no other: a linear one on a sphere.
        """
        images = []
        for k, (frame, part) in enumerate(self.product.paired(step)):
            if isinstance(frame, TuckerFrame):
                images.append(frame.constrain(frame.from_partials(changes[k])))
            else:
                image = frame.manifold.euclidean_to_riemannian_hessian(
                    frame.point, self.partials[k], changes[k], frame.to_velocities(part)
                )
                images.append(frame.from_velocities(image))
        return np.concatenate(images)

    def coordinates(self, vectors: Sequence[Any], name: str) -> Array:
        """The coordinates of a tangent vector that the problem returned.

        A vector of the wrong shape is refused, and the error calls it `name`.
        """
        parts = []
        manifolds = components_of(self.problem.manifold)
        for manifold, frame, vector in zip(manifolds, self.product.frames, vectors):
            if isinstance(frame, TuckerFrame):
                vector = frames_of(manifold).checked_parts(vector, name)
            elif np.shape(vector) != frame.point.shape:
                raise ValueError(
                    f"The {name} on the {manifold} must have shape {frame.point.shape}, but has "
                    f"shape {np.shape(vector)}."
                )
            parts.append(frame.from_velocities(vector))
        return np.concatenate(parts)


def call_with_lists(
    problem: Any, function: Callable[..., Any], *arguments: Sequence[Any]
) -> Sequence[Any]:
    """Call a function that takes and returns points or vectors of the problem's manifold."""
    if isinstance(problem.manifold, Product):
        return function(*arguments)
    return [function(*(only for (only,) in arguments))]


def as_cost(value: Any) -> float:
    """What a cost returned, in any backend, as a number."""
    cost = np.asarray(value)
    if cost.size != 1 or cost.dtype.kind not in "fiu":
        raise ValueError(f"The cost must return one real number, but returned {cost!r}.")
    return float(cost.item())
