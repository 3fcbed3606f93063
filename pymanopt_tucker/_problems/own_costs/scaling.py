"""Coordinates in which all unknowns have the same units (Moré, 1978).

Damping, tolerances and stopping rules all measure a step by its norm, which means nothing where a
tensor is in volts and an offset in hours. So each coordinate is multiplied by the root of the
cost's curvature in it. An entry of a `Euclidean` component has a scale of its own, and any other
component has one for all its coordinates. As in MINPACK, the curvature that counts is the largest
that the run has met, so an unknown whose effect fades is not sent far away.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from pymanopt.manifolds import Euclidean

from ..._designs.jacobian import Operator
from ..._manifolds.frame import Frame, Point, Vector
from ..._manifolds.points import components_of, tensor_manifolds
from ..._solver.direct import RootSolver, StepSolver
from ..._solver.model import LocalModel
from ..._solver.stopping import Occasion, Stop
from ..._support.arrays import Array
from .plain import PlainModel
from .residuals import ResidualModel

# Measuring curvatures takes products with H, so it waits until the norm of a component has
# changed by this factor.
_MOST_DRIFT = 2


class _Curvatures(NamedTuple):
    """The curvature of each coordinate, and the norm of each component when that was measured."""

    values: Array
    norms: Array


class ScaledModel(LocalModel):
    """Another model, in scaled coordinates.

    The first tensor keeps its units. With no tensor, the unknown of the largest curvature does.

    Attributes:
        plain: The model in the manifold's own coordinates.
    """

    def __init__(self, plain: PlainModel, earlier: _Curvatures | None = None) -> None:
        self.plain, self._earlier = plain, earlier

    def at(self, frame: Frame) -> "ScaledModel":
        return ScaledModel(self.plain.at(frame), self._curvatures)

    @cached_property
    def frame(self) -> Frame:  # type: ignore[override]
        return _ScaledFrame(self.plain.frame, self._scales)

    @property
    def cost(self) -> float:
        return self.plain.cost

    @cached_property
    def gradient(self) -> Array:
        return self.plain.gradient / self._scales

    def apply(self, step: Array) -> Array:
        return self.plain.apply(step / self._scales) / self._scales

    @property
    def wants_all_digits(self) -> bool:
        return self.plain.wants_all_digits

    @cached_property
    def resolution(self) -> float:
        # That of residuals is free of units. Any other comes from the gradient's norm.
        return (
            self.plain.resolution if isinstance(self.plain, ResidualModel) else super().resolution
        )

    @property
    def least_step(self) -> float:
        return super().least_step if self.plain.least_step else 0.0

    def verdict(self, occasion: Occasion, start: Frame) -> Stop | None:
        return self.plain.verdict(occasion, cast(_ScaledFrame, start).unscaled)

    @property
    def prefers_direct(self) -> bool:
        return self.plain.prefers_direct

    def direct_solver(self) -> StepSolver:
        root = self.plain.root()
        return super().direct_solver() if root is None else RootSolver(root / self._scales)

    def preconditioner(self, damping: float) -> Operator | None:
        """The problem's own preconditioner, in scaled coordinates, or else a block-diagonal one.

        A block is that of a component's design, if it has one, and otherwise the common curvature.
        """
        scales = self._scales
        if self.plain.has_own_preconditioner and (own := self.plain.preconditioner(damping)):
            return lambda residual: scales * own(scales * residual)
        blocks = []
        for _, span in self.plain.frame.components:
            square = scales[span.start] ** 2
            if inverse := self.plain.block_preconditioner(span, damping * square):
                blocks.append((span, square, inverse))
        if not blocks or not self._unit_curvature:
            return None

        def precondition(residual: Array) -> Array:
            image = residual / (self._unit_curvature + damping)
            for span, square, inverse in blocks:
                image[span] = square * inverse(residual[span])
            return image

        return precondition

    @property
    def has_chart(self) -> bool:
        return self.plain.has_chart

    def in_chart(self, coordinates: Array) -> tuple[float, Callable[[], Array]]:
        cost, gradient = self.plain.in_chart(coordinates / self._scales)
        return cost, lambda: gradient() / self._scales

    @cached_property
    def _scales(self) -> Array:
        """What each coordinate is multiplied by. One with no curvature so far is left as it is."""
        roots, unit = np.sqrt(self._curvatures.values), self._unit_curvature**0.5
        return np.where(roots > 0, roots / unit, 1.0) if unit else np.ones(len(roots))

    @cached_property
    def _unit_curvature(self) -> float:
        """The curvature that every coordinate has once it is scaled."""
        curvatures = self._curvatures.values
        if tensors := tensor_manifolds(self.plain.problem.manifold):
            _, span = self.plain.frame.components[min(tensors)]
            return float(curvatures[span.start])
        return float(curvatures.max())

    @cached_property
    def _curvatures(self) -> _Curvatures:
        plain, earlier = self.plain, self._earlier
        frames, spans = zip(*plain.frame.components)
        norms = np.array([frame.point_norm for frame in frames])
        # A direct solve forms the matrix, whose diagonal is then free.
        if earlier and not plain.prefers_direct and not _has_drifted(earlier.norms, norms):
            return earlier
        values = np.empty(plain.frame.size)
        for manifold, span in zip(components_of(plain.problem.manifold), spans):
            is_flat = isinstance(manifold, Euclidean)
            values[span] = plain.diagonal(span) if is_flat else plain.curvature_in(span)
        values[~np.isfinite(values)] = 0
        return _Curvatures(np.maximum(values, earlier.values) if earlier else values, norms)


class _ScaledFrame(Frame[Point, Vector]):
    """A frame whose coordinates are those of another, times scales. It moves to unscaled frames."""

    def __init__(self, unscaled: Frame, scales: Array) -> None:
        self.unscaled, self._scales = unscaled, scales
        self.point, self.size = unscaled.point, unscaled.size

    @property
    def position(self) -> Array:
        return self._scales * self.unscaled.position

    @property
    def extent(self) -> Array:
        return self._scales * self.unscaled.extent

    def constrain(self, coordinates: Array) -> Array:
        return self.unscaled.constrain(coordinates)  # a curved component has only one scale

    def from_velocities(self, vector: Vector) -> Array:
        return self._scales * self.unscaled.from_velocities(vector)

    def to_velocities(self, coordinates: Array) -> Vector:
        return self.unscaled.to_velocities(coordinates / self._scales)

    def from_partials(self, partials: Vector) -> Array:
        return self.unscaled.from_partials(partials) / self._scales

    def moved(self, coordinates: Array) -> Frame:
        return self.unscaled.moved(coordinates / self._scales)

    def moved_in_chart(self, coordinates: Array) -> Frame:
        return self.unscaled.moved_in_chart(coordinates / self._scales)

    def transported(self, origin: "_ScaledFrame", vectors: Array) -> Array:
        return self.unscaled.transported(origin.unscaled, vectors)


def _has_drifted(before: Array, now: Array) -> bool:
    return bool(np.any(np.maximum(before, now) > _MOST_DRIFT * np.minimum(before, now)))
