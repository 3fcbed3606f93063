"""A design's measurements as a form, which a cost can differentiate."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar, cast

from .._manifolds.frame import Frame
from .._manifolds.train_frame import TrainFrame
from .._manifolds.tucker_frame import TuckerFrame
from .._support.arrays import Array, Shape
from .._support.cache import RecentPoints
from .._support.fields import is_complex
from .._support.inputs import require_real, require_shape
from .._tensors.autodiff.forms import LinearForm
from .._tensors.autodiff.train_forms import LinearTrainForm
from .._tensors.tangents import Parts, Pullback, linear_change
from .._tensors.tucker import TuckerTensor
from .jacobian import Jacobian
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

    def field(self, parts: Parts) -> type:
        return complex if is_complex(parts[0]) else self.operator.field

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

    def linearize(self, frame: Frame) -> Jacobian:
        """Return the Jacobian in the frame at a tensor that this form measures."""
        return self.operator.linearize(cast(TuckerFrame, frame))

    @cached_property
    def on_trains(self) -> "TrainMeasurementForm":
        return TrainMeasurementForm(self.operator)

    def _adjoint(self, cotangents: Parts) -> _Adjoint:
        """Return a new record for one cotangent, on a copy, as the caller may change its own."""
        pullback = self.operator.pullback(cotangents[0].copy())
        return _Adjoint(partial(_run, self.operator, pullback), RecentPoints())

    def _measure(self, parts: Parts) -> Array:
        values = _run(self.operator, self.operator.measure, parts)
        return require_shape(values, self.shape(parts), "What forward returns")


class TrainMeasurementForm(LinearTrainForm, MeasurementForm):
    """A(X) for a train, with the same reuse of work."""

    def linearize(self, frame: Frame) -> Jacobian:
        return self.operator.on_trains.linearize(cast(TrainFrame, frame))

    def _adjoint(self, cotangents: Parts) -> _Adjoint:
        return _Adjoint(self.operator.on_trains.pullback(cotangents[0].copy()), RecentPoints())

    def _measure(self, parts: Parts) -> Array:
        values = self.operator.on_trains.measure(parts)
        require_real(values.dtype, "The design of a train")
        return require_shape(values, self.shape(parts), "What forward returns")


def _run(
    operator: MeasurementOperator, kernel: Callable[[TuckerTensor], Value], parts: Parts
) -> Value:
    with operator.threads():
        return kernel(TuckerTensor(*parts))
