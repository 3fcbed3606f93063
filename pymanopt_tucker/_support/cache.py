"""Reusing work between calls at one point."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from .arrays import Array

Value = TypeVar("Value")

_FIRST_ROWS = slice(16)  # arrays that differ mostly do so here already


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


class Snapshot:
    """Copies of some large arrays, by which those are recognized even if changed in place."""

    def __init__(self, arrays: Sequence[Array]) -> None:
        self.arrays = [array.copy("K") for array in arrays]

    def matches(self, arrays: Sequence[Array]) -> bool:
        """Whether the arrays have this content. A mismatch seldom needs a whole pass."""
        if [array.shape for array in arrays] != [array.shape for array in self.arrays]:
            return False
        pairs = list(zip(arrays, self.arrays))
        if not all((a[_FIRST_ROWS] == b[_FIRST_ROWS]).all() for a, b in pairs):
            return False
        return all((a == b).all() for a, b in pairs)
