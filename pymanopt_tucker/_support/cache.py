"""Reusing work between calls at one point."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

Value = TypeVar("Value")


class RecentPoints(Generic[Value]):
    """What was computed at the last two points: an iterate, and a trial step from it.

    Points are matched by content, so one that was changed in place is not mistaken for its
    former self. The store is replaced whole, so threads can share it.
    """

    def __init__(self) -> None:
        self._recent: list[tuple[object, Value]] = []

    def get(self, point: Sequence[Any], compute: Callable[[Any], Value]) -> Value:
        """The value at a point, which is computed only if the point is not one of the last two."""
        key = [(array.shape, array.dtype, array.tobytes()) for array in map(np.asarray, point)]
        recent = self._recent
        for position, (known, value) in enumerate(recent):
            if known == key:
                self._recent = recent[::-1] if position else recent
                return value
        value = compute(point)
        self._recent = [(key, value), *recent[:1]]
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle starts empty."""
        return type(self), ()
