"""A design's measurements as a form, which a cost can differentiate."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from .._support.arrays import Array, Shape
from .._support.cache import RecentPoints
from .._support.inputs import require_shape
from .._tensors.autodiff.forms import LinearForm
from .._tensors.tangents import Parts, Pullback, linear_change
from .._tensors.tucker import TuckerTensor
from .measurement_operator import MeasurementOperator

Value = TypeVar("Value")


class _Adjoint(NamedTuple):
    """What has been computed for one cotangent: its pullback, and that at the latest points."""

    pullback: Pullback
    gradients: RecentPoints[list[Array]]


class MeasurementForm(LinearForm):
    """A(X), for any measurement operator.

    Pymanopt runs a cost anew for its gradient, and twice more for each product with its Hessian.
    The values and the pullbacks that those runs share are kept, so each is computed once.
    """

    def __init__(self, operator: MeasurementOperator) -> None:
        self.operator = operator
        self._values = RecentPoints[Array]()
        # Products with a Hessian alternate between two cotangents: the slopes, and their change.
        self._adjoints = RecentPoints[_Adjoint]()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.operator,)

    def shape(self, parts: Parts) -> Shape:
        return (self.operator.count,)

    def values(self, parts: Parts) -> Array:
        if sum(part.size for part in parts) > self.operator.count:  # a lookup would cost more
            return self._measure(parts).copy()
        return self._values.get(parts, self._measure).copy()

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        return linear_change(self._measure, parts, velocities)

    def pullback(self, cotangent: Array) -> Pullback:
        return self._adjoints.get([cotangent], self._adjoint).pullback

    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        pullback, gradients = self._adjoints.get([cotangent], self._adjoint)
        return [part.copy() for part in gradients.get(parts, pullback)]

    def _adjoint(self, cotangents: Parts) -> _Adjoint:
        """Return a new record for one cotangent, on a copy, as the caller may change its own."""
        pullback = self.operator.pullback(cotangents[0].copy())
        return _Adjoint(partial(_run, self.operator, pullback), RecentPoints())

    def _measure(self, parts: Parts) -> Array:
        values = _run(self.operator, self.operator.measure, parts)
        return require_shape(values, self.shape(parts), "What forward returns")


def _run(
    operator: MeasurementOperator, kernel: Callable[[TuckerTensor], Value], parts: Parts
) -> Value:
    with operator.threads():
        return kernel(TuckerTensor(*parts))
