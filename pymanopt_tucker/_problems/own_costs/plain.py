"""The local model of a plain `pymanopt.Problem`, from its own derivatives."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..._designs.jacobian import Operator
from ..._manifold.fixed_rank import frames_of
from ..._manifold.frame import Frame
from ..._manifold.product import ProductFrame, components_of, product_of
from ..._solver.model import LocalModel
from ..._support.arrays import Array, norm
from ..._support.cache import cached_property
from ..._tensors.algebra import generic_array
from ..._tensors.tucker import TuckerTensor

Self = TypeVar("Self", bound="PlainModel")


class PlainModel(LocalModel):
    """Here H is the problem's Riemannian Hessian. Subclasses leave out the tensors' curvature.

    Points, gradients and velocities are lists, with one item per component of a product.
    """

    def __init__(self, problem: Any, frame: Any) -> None:
        super().__init__(frame)
        self.problem, self.product = problem, product_of(frame)
        self._is_product = isinstance(frame, ProductFrame)

    def at(self: Self, frame: Any) -> Self:
        return type(self)(self.problem, frame)

    def call(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> Sequence[Any]:
        """One of the problem's derivatives, from lists to a list."""
        if self._is_product:
            return function(*arguments)
        return [function(*(only for (only,) in arguments))]

    def cost_at(self, points: Sequence[Any]) -> float:
        """The cost at points that need not lie on the manifold."""
        with np.errstate(all="ignore"):  # a trial step may leave the domain, and is then refused
            return as_cost(self.problem.cost(points if self._is_product else points[0]))

    @cached_property
    def points(self) -> list[Any]:
        """Where derivatives are taken: see `Frame.core`."""
        return [
            TuckerTensor(frame.core, *frame.factors) if isinstance(frame, Frame) else frame.point
            for frame in self.product.frames
        ]

    @cached_property
    def cost(self) -> float:
        return self.cost_at(self.product.point)

    @cached_property
    def gradient(self) -> Array:
        gradients = self.call(self.problem.riemannian_gradient, self.points)
        return self.coordinates(gradients, "Riemannian gradient")

    @cached_property
    def point_norm(self) -> float:
        return norm(self.product.position)

    @property
    def prefers_direct(self) -> bool:
        return False  # each column of the matrix costs as much as a step of conjugate gradients

    def apply(self, step: Array) -> Array:
        vectors = [frame.to_velocities(part) for frame, part in self.product.paired(step)]
        images = self.call(self.problem.riemannian_hessian, self.points, vectors)
        return self.coordinates(images, "Riemannian Hessian")

    def preconditioner(self, damping: float) -> Operator | None:
        return None if self._is_product else self.block_preconditioner(0, damping)

    def block_preconditioner(self, component: int, damping: float) -> Operator | None:
        """As `preconditioner`, for the diagonal block of one component."""
        return None

    def generic_step(self, span: slice = slice(None)) -> Array:
        """A step of norm 1, or 0, that moves the coordinates in `span` alone."""
        step = np.zeros(self.product.size)
        step[span] = generic_array(step[span].shape)
        step = self.product.constrain(step)
        return step / (norm(step) or 1)

    def coordinates(self, vectors: Sequence[Any], name: str) -> Array:
        """Those of a tangent vector from the problem, which an error calls `name`."""
        parts = []
        manifolds = components_of(self.problem.manifold)
        for manifold, frame, vector in zip(manifolds, self.product.frames, vectors):
            if isinstance(frame, Frame):
                vector = frames_of(manifold).checked_parts(vector, name)
            elif np.shape(vector) != frame.point.shape:
                raise ValueError(
                    f"The {name} on the {manifold} must have shape {frame.point.shape}, but has "
                    f"shape {np.shape(vector)}."
                )
            parts.append(frame.from_velocities(vector))
        return np.concatenate(parts)


class FlatModel(PlainModel):
    """The base of the models that apply P ∇²f P with the problem's Euclidean Hessian."""

    @cached_property
    def partials(self) -> Sequence[Any]:
        """The Euclidean gradient."""
        return self.call(self.problem.euclidean_gradient, self.points)

    def velocities(self, step: Array) -> list[Any]:
        """A step as the change of the cost's arguments."""
        velocities = []
        for frame, part in self.product.paired(step):
            vector = frame.to_velocities(part)
            is_tensor = isinstance(frame, Frame)
            velocities.append(
                vector if is_tensor else frame.manifold.embedding(frame.point, vector)
            )
        return velocities

    def from_changes(self, changes: Sequence[Any], step: Array) -> Array:
        """H step, from the change of the partials. Other manifolds keep their curvature."""
        images = []
        for k, (frame, part) in enumerate(self.product.paired(step)):
            if isinstance(frame, Frame):
                images.append(frame.constrain(frame.from_partials(changes[k])))
            else:
                arguments = frame.point, self.partials[k], changes[k], frame.to_velocities(part)
                image = frame.manifold.euclidean_to_riemannian_hessian(*arguments)
                images.append(frame.from_velocities(image))
        return np.concatenate(images)


def as_cost(value: Any) -> float:
    """What a cost returned, in any backend, as a number."""
    cost = np.asarray(value)
    if cost.size != 1 or cost.dtype.kind not in "fiu":
        raise ValueError(f"The cost must return one real number, but returned {cost!r}.")
    return float(cost.item())
