"""The model of a cost on a product, in coordinates that give every unknown the same units."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from pymanopt.manifolds import Euclidean

from ..._designs.jacobian import Operator
from ..._manifold.frame import Frame
from ..._manifold.product import ProductFrame
from ..._solver.model import LocalModel
from ..._support.arrays import Array, norm
from ..._support.cache import cached_property
from .plain import PlainModel

# A Euclidean component up to this size gets a scale per entry, for one product with H each.
_MOST_SEPARATE_ENTRIES = 32
_MOST_DRIFT = 2  # the factor by which a component's size may change before scales are renewed


class BalancedModel(LocalModel):
    """Scales each component until its curvature is that of the first tensor.

    Damping, tolerances and stopping rules then treat a tensor in volts and an offset in hours
    alike. As in Moré (1978), the curvature that counts is the largest that the run has met.

    Attributes:
        plain: The model in the manifold's own coordinates.
    """

    def __init__(self, plain: PlainModel, earlier: tuple[Array, Array] | None = None) -> None:
        self.plain, self._earlier = plain, earlier

    def at(self, frame: Any) -> "BalancedModel":
        return BalancedModel(self.plain.at(frame), self._balance)

    @cached_property
    def frame(self) -> Any:  # type: ignore[override]
        return _ScaledFrame(self.plain.product.frames, self._scales)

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
        return norm(self.frame.position)

    @property
    def prefers_direct(self) -> bool:
        return False

    def apply(self, step: Array) -> Array:
        return self.plain.apply(step / self._scales) / self._scales

    def preconditioner(self, damping: float) -> Operator | None:
        curvature = self._balance[0][self._reference]
        squares = [(span, self._scales[span.start] ** 2) for span in self.frame.spans]
        blocks = [
            (span, square, inverse)
            for k, (span, square) in enumerate(squares)
            if (inverse := self.plain.block_preconditioner(k, damping * square))
        ]

        def apply(residual: Array) -> Array:
            image = residual / (curvature + damping)
            for span, square, inverse in blocks:
                image[span] = square * inverse(residual[span])
            return image

        return apply if blocks and curvature else None

    def threads(self) -> AbstractContextManager[None]:
        return self.plain.threads()

    @cached_property
    def _scales(self) -> Array:
        roots = np.sqrt(self._balance[0])
        unit = roots[self._reference]
        return np.where(roots > 0, roots / unit, 1.0) if unit else np.ones(len(roots))

    @property
    def _reference(self) -> int:
        """A coordinate of the first tensor."""
        product = self.plain.product
        return next(s.start for f, s in zip(product.frames, product.spans) if isinstance(f, Frame))

    @cached_property
    def _balance(self) -> tuple[Array, Array]:
        """The curvature of each coordinate, and the components' sizes when it was measured."""
        product = self.plain.product
        sizes = np.array([norm(frame.position) for frame in product.frames])
        curvatures, then = self._earlier or (np.zeros(product.size), np.nan * sizes)
        if np.all((sizes <= _MOST_DRIFT * then) & (then <= _MOST_DRIFT * sizes)):
            return curvatures, then
        curvatures = curvatures.copy()
        for span in _groups(product):
            image = self.plain.apply(self.plain.generic_step(span))
            if np.isfinite(curvature := norm(image[span])):
                curvatures[span] = np.maximum(curvatures[span], curvature)
        return curvatures, sizes


class _ScaledFrame(ProductFrame):
    def __init__(self, frames: list[Any], scales: Array) -> None:
        super().__init__(frames)
        self._scales = scales
        self.position = scales * self.position

    def moved(self, coordinates: Array) -> ProductFrame:
        return super().moved(coordinates / self._scales)


def _groups(product: ProductFrame) -> list[slice]:
    """The runs of coordinates that share a scale."""
    groups = []
    for frame, span in zip(product.frames, product.spans):
        is_flat = isinstance(getattr(frame, "manifold", None), Euclidean)
        if is_flat and frame.size <= _MOST_SEPARATE_ENTRIES:
            groups += [slice(at, at + 1) for at in range(span.start, span.stop)]
        else:
            groups.append(span)
    return groups
