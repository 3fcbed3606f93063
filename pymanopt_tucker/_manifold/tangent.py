"""Tangent vectors, as Pymanopt's optimizers see them."""

from collections.abc import Iterable
from typing import Any

from .._support.arrays import Array


class TangentVector(tuple[Array, ...]):
    """The velocities `(δS, δU1, …, δUd)` of the core and the factors, with U_kᵀ δU_k = 0."""

    __slots__ = ()
    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    def __add__(self, other: Iterable[Any]) -> "TangentVector":
        return TangentVector(ours + theirs for ours, theirs in zip(self, other, strict=True))

    def __sub__(self, other: Iterable[Any]) -> "TangentVector":
        return TangentVector(ours - theirs for ours, theirs in zip(self, other, strict=True))

    def __mul__(self, scalar: Any) -> "TangentVector":
        return TangentVector(scalar * part for part in self)

    __rmul__ = __mul__

    def __truediv__(self, scalar: Any) -> "TangentVector":
        return TangentVector(part / scalar for part in self)

    def __neg__(self) -> "TangentVector":
        return TangentVector(-part for part in self)
