"""A design's measurements as a form, which a cost can differentiate."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from .._support.arrays import Array, Shape
from .._support.cache import RecentPoints
from .._support.inputs import require_shape
from .._support.snapshots import Snapshot
from .._tensors.autodiff.forms import LinearForm
from .._tensors.tangents import Parts, Pullback, tangent_of
from .._tensors.tucker import TuckerTensor
from .measurement_operator import MeasurementOperator

Value = TypeVar("Value")


class _Adjoint(NamedTuple):
    """The work on one cotangent."""

    cotangent: Snapshot
    pullback: Pullback
    gradients: RecentPoints[list[Array]]


class MeasurementForm(LinearForm):
    """A(X), by any kernels.

    Pymanopt runs a cost anew for its gradient, and twice more for each product with its Hessian.
    What those runs share is kept, so they make no more passes than they need.
    """

    def __init__(self, operator: MeasurementOperator) -> None:
        self.operator = operator
        self._values = RecentPoints[Array]()
        self._adjoints: list[_Adjoint] = []  # the cost's slopes and a change of them, in turn

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.operator,)

    def shape(self, parts: Parts) -> Shape:
        return (self.operator.count,)

    def values(self, parts: Parts) -> Array:
        if sum(part.size for part in parts) > self.operator.count:  # too few to be worth a search
            return self._measure(parts).copy()
        return self._values.get(parts, self._measure).copy()

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        return self._measure(tangent_of(parts, velocities))

    def pullback(self, cotangent: Array) -> Pullback:
        return self._adjoint(cotangent).pullback

    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        _, pullback, gradients = self._adjoint(cotangent)
        return [part.copy() for part in gradients.get(parts, pullback)]

    def _adjoint(self, cotangent: Array) -> _Adjoint:
        known = next((k for k in self._adjoints if k.cotangent.matches([cotangent])), None)
        if known is None:
            snapshot = Snapshot([cotangent])
            pullback = self.operator.pullback(snapshot.arrays[0])
            known = _Adjoint(snapshot, partial(_run, self.operator, pullback), RecentPoints())
        self._adjoints = [known, *(other for other in self._adjoints if other is not known)][:2]
        return known

    def _measure(self, parts: Parts) -> Array:
        values = _run(self.operator, self.operator.measure, parts)
        return require_shape(values, self.shape(parts), "What forward returns")


def _run(
    operator: MeasurementOperator, kernel: Callable[[TuckerTensor], Value], parts: Parts
) -> Value:
    with operator.threads():
        return kernel(TuckerTensor(*parts))
