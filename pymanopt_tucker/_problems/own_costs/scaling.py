"""Coordinates in which all unknowns have the same units (Moré, 1978).

Damping, tolerances and stopping rules all measure a step by its norm, which means nothing where a
tensor is in volts and an offset in hours. So each coordinate is multiplied by the root of the
cost's curvature in it. An entry of a `Euclidean` component has a scale of its own, and any other
component has one for all its coordinates. As in MINPACK, the curvature that counts is the largest
that the run has met, so an unknown whose effect fades is not sent far away.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pymanopt.manifolds import Euclidean

from ..._designs.jacobian import Operator
from ..._manifolds.product import ProductFrame, components_of, product_of
from ..._manifolds.tucker_frame import TuckerFrame
from ..._solver.model import LocalModel
from ..._support.arrays import Array, norm
from .plain import PlainModel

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

    def at(self, frame: Any) -> "ScaledModel":
        return ScaledModel(self.plain.at(frame), self._curvatures)

    @cached_property
    def frame(self) -> Any:  # type: ignore[override]
        return _ScaledFrame(self.plain.frame, self._scales)

    @property
    def cost(self) -> float:
        return self.plain.cost

    @cached_property
    def gradient(self) -> Array:
        return self.plain.gradient / self._scales

    @property
    def riemannian_gradient_norm(self) -> float:
        return self.plain.gradient_norm

    @cached_property
    def point_norm(self) -> float:
        return norm(self._scales * self.plain.extent)

    @property
    def prefers_direct(self) -> bool:
        return self.plain.prefers_direct

    @property
    def is_users_cost(self) -> bool:
        return self.plain.is_users_cost

    @property
    def fits_exactly(self) -> bool:
        return self.plain.fits_exactly

    @cached_property
    def resolution(self) -> float:
        # For a user's cost it comes from the gradient's norm, which needs the common units.
        return super().resolution if self.is_users_cost else self.plain.resolution

    @property
    def least_step(self) -> float:
        return super().least_step if self.plain.least_step else 0.0

    def explains_stall(self) -> bool:
        return self.plain.explains_stall()

    def apply(self, step: Array) -> Array:
        return self.plain.apply(step / self._scales) / self._scales

    def root(self) -> Array | None:
        root = self.plain.root()
        return None if root is None else root / self._scales

    def preconditioner(self, damping: float) -> Operator | None:
        """The problem's own preconditioner, in scaled coordinates, or else a block-diagonal one.

        A block is that of a component's design, if it has one, and otherwise the common curvature.
        """
        scales = self._scales
        if self.plain.has_own_preconditioner and (own := self.plain.preconditioner(damping)):
            return lambda residual: scales * own(scales * residual)
        blocks = []
        for component, span in enumerate(self.frame.spans):
            square = scales[span.start] ** 2
            if inverse := self.plain.block_preconditioner(component, damping * square):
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

    def threads(self) -> AbstractContextManager[None]:
        return self.plain.threads()

    @cached_property
    def _scales(self) -> Array:
        """What each coordinate is multiplied by. One with no curvature so far is left as it is."""
        roots, unit = np.sqrt(self._curvatures.values), self._unit_curvature**0.5
        return np.where(roots > 0, roots / unit, 1.0) if unit else np.ones(len(roots))

    @cached_property
    def _unit_curvature(self) -> float:
        """The curvature that every coordinate has once it is scaled."""
        product, curvatures = self.plain.product, self._curvatures.values
        for frame, span in zip(product.frames, product.spans):
            if isinstance(frame, TuckerFrame):
                return float(curvatures[span.start])
        return float(curvatures.max())

    @cached_property
    def _curvatures(self) -> _Curvatures:
        plain, earlier = self.plain, self._earlier
        spans = plain.product.spans
        norms = np.array([norm(plain.extent[span]) for span in spans])
        # A direct solve forms the matrix, whose diagonal is then free.
        if earlier and not plain.prefers_direct and not _has_drifted(earlier.norms, norms):
            return earlier
        values = np.empty(plain.product.size)
        for manifold, span in zip(components_of(plain.problem.manifold), spans):
            is_flat = isinstance(manifold, Euclidean)
            values[span] = plain.diagonal(span) if is_flat else plain.curvature_in(span)
        values[~np.isfinite(values)] = 0
        return _Curvatures(np.maximum(values, earlier.values) if earlier else values, norms)


class _ScaledFrame(ProductFrame):
    """A frame whose coordinates are those of another, times scales."""

    def __init__(self, unscaled: Any, scales: Array) -> None:
        super().__init__(product_of(unscaled).frames)
        self._unscaled, self._scales = unscaled, scales
        self.point = unscaled.point
        self.position = scales * unscaled.position

    def moved(self, coordinates: Array) -> Any:
        return self._unscaled.moved(coordinates / self._scales)

    def moved_in_chart(self, coordinates: Array) -> Any:
        return self._unscaled.moved_in_chart(coordinates / self._scales)


def _has_drifted(before: Array, now: Array) -> bool:
    return bool(np.any(np.maximum(before, now) > _MOST_DRIFT * np.minimum(before, now)))
