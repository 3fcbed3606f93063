"""The frame of a Pymanopt `Product`: the coordinates of each component in turn."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._support.arrays import Array
from .._tensors.algebra import consecutive_slices
from .frame import Frame, Point, Vector


class ProductFrame(Frame[list[Any], list[Vector]]):
    """The tangent space of a product. Points and vectors are lists, with an item per component.

    Args:
        frames: The frame of each component.
        vector_type: The list with arithmetic in which Pymanopt holds a tangent vector.

    Attributes:
        spans: Where each component's coordinates lie.
    """

    def __init__(self, frames: Sequence[Frame], vector_type: type = list) -> None:
        self.frames, self._vector_type = frames, vector_type
        self.spans = consecutive_slices([frame.size for frame in frames])
        self.size = self.spans[-1].stop
        self.point = [frame.point for frame in frames]

    @cached_property
    def position(self) -> Array:
        return np.concatenate([frame.position for frame in self.frames])

    @cached_property
    def extent(self) -> Array:
        return np.concatenate([frame.extent for frame in self.frames])

    @cached_property
    def regular_point(self) -> list[Point]:
        return [frame.regular_point for frame in self.frames]

    @property
    def components(self) -> list[tuple[Frame, slice]]:
        return list(zip(self.frames, self.spans))

    def constrain(self, coordinates: Array) -> Array:
        return np.concatenate([frame.constrain(part) for frame, part in self._paired(coordinates)])

    def from_velocities(self, vector: list[Vector]) -> Array:
        pairs = zip(self.frames, vector)
        return np.concatenate([frame.from_velocities(part) for frame, part in pairs])

    def to_velocities(self, coordinates: Array) -> list[Vector]:
        pairs = self._paired(coordinates)
        return self._vector_type([frame.to_velocities(part) for frame, part in pairs])

    def checked(self, vector: list[Vector], name: str) -> list[Vector]:
        return [frame.checked(part, name) for frame, part in zip(self.frames, vector)]

    def rates(self, coordinates: Array) -> list[Vector]:
        return [frame.rates(part) for frame, part in self._paired(coordinates)]

    def from_partials(self, partials: list[Vector]) -> Array:
        pairs = zip(self.frames, partials)
        return np.concatenate([frame.from_partials(part) for frame, part in pairs])

    def from_changes(
        self, changes: list[Vector], step: Array, partials: Callable[[], list[Vector]]
    ) -> Array:
        def of_component(k: int) -> Array:
            return self.frames[k].from_changes(
                changes[k], step[self.spans[k]], lambda: partials()[k]
            )

        return np.concatenate([of_component(k) for k in range(len(self.frames))])

    def straightened(self, coordinates: Array) -> tuple[list[Point], list[Vector]]:
        point, rates = zip(*(frame.straightened(part) for frame, part in self._paired(coordinates)))
        return list(point), list(rates)

    def moved(self, coordinates: Array) -> "ProductFrame":
        pairs = self._paired(coordinates)
        ends = [frame.moved(part) if part.any() else frame for frame, part in pairs]
        return ProductFrame(ends, self._vector_type)

    def chart(self, coordinates: Array) -> tuple[list[Point], Callable[[list[Vector]], Array]]:
        point, converters = zip(*(frame.chart(part) for frame, part in self._paired(coordinates)))

        def from_partials(partials: list[Vector]) -> Array:
            return np.concatenate([convert(part) for convert, part in zip(converters, partials)])

        return list(point), from_partials

    def moved_in_chart(self, coordinates: Array) -> "ProductFrame":
        ends = [frame.moved_in_chart(part) for frame, part in self._paired(coordinates)]
        return ProductFrame(ends, self._vector_type)

    def transported(self, origin: "ProductFrame", vectors: Array) -> Array:
        triples = zip(self.frames, origin.frames, self.spans)
        return np.hstack([ours.transported(theirs, vectors[:, at]) for ours, theirs, at in triples])

    def _paired(self, coordinates: Array) -> list[tuple[Frame, Array]]:
        """Return each component's frame, with its share of the coordinates."""
        return [(frame, coordinates[span]) for frame, span in zip(self.frames, self.spans)]
