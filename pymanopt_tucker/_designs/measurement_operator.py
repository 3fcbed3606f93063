"""The measurement operator A of a design: all that the layers above may ask of it.

A `Design` checks its user's input, and its operator does the work. Only `forward`, `adjoint` and
`gain` must be written. Every other answer has a default in terms of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._manifolds.curvature import ArrayWeingarten, weingarten_by_pullback
from .._manifolds.tucker_frame import TuckerFrame
from .._support.arrays import Array, Shape
from .._support.blas import serial_blas
from .._support.fields import in_field, is_complex
from .._support.memory import keep_freed_memory
from .._tensors.sketches import gradient_sketcher
from .._tensors.truncation import independently
from .._tensors.tucker import TuckerTensor
from .jacobian import Jacobian, Operator
from .trains.train_map import TrainMap

TensorPullback = Callable[[TuckerTensor], list[Array]]  # as `Pullback`, for checked parts


class Squares(NamedTuple):
    """The weighted least-squares cost at one tensor, with its gradient.

    Attributes:
        residuals: The weighted sum of the squared residuals.
        measurements: The same for the measurements, which sets the cost's rounding error.
        partials: The gradient of half of `residuals`, in the core and the factors.
    """

    residuals: float
    measurements: float
    partials: list[Array]


LeastSquares = Callable[[TuckerTensor], Squares | None]


@dataclass(frozen=True, eq=False)
class ArrayPullback:
    """The pullback of a full array, which stays at hand for `weingarten_map`."""

    array: Array

    def __call__(self, x: TuckerTensor, /) -> list[Array]:
        return gradient_sketcher(x).of_array(in_field(self.array, x.core.dtype))


def weingarten_map(frame: TuckerFrame, pullback: TensorPullback, gradient: Array) -> Operator:
    """The curvature's term of the Riemannian Hessian, by the way that suits the pullback.

    Args:
        frame: The tangent space.
        pullback: That of the Euclidean gradient Z.
        gradient: The coordinates of the projection of Z.
    """
    if isinstance(pullback, ArrayPullback):
        return ArrayWeingarten(frame, in_field(pullback.array, frame.dtype))
    return partial(weingarten_by_pullback, frame, gradient, pullback)


class MeasurementOperator(ABC):
    """The linear map A of a design, on input that is already checked.

    The defaults go by way of full arrays. A design with structure overrides them.

    A is linear over the complex numbers, and A* is its conjugate transpose. A gradient is one for
    the inner product Re⟨·,·⟩, and is in the field of the tensor, whatever that of A is.

    Attributes:
        shape: The shape of the measured tensor.
        count: The number of measurements.
        field: Whether the measurements of a real tensor are `float` or `complex`.
        takes_complex: Whether it can measure a complex tensor.
        is_identity: Whether the measurements are the tensor's own entries, in C order.
        response_shape: The shape of one sample's measurements, which is `()` for a number.
        per_sample: How many consecutive measurements belong to one sample.
    """

    field: type = float
    takes_complex = True
    is_identity = False
    response_shape: Shape = ()
    per_sample = 1

    def __init__(self, shape: Shape, count: int) -> None:
        self.shape, self.count = shape, count
        keep_freed_memory()

    @property
    def observation_shape(self) -> Shape:
        """The shape in which a user gives the observations. They are its entries, in C order."""
        if self.is_identity:
            return self.shape
        return (self.count // self.per_sample, *self.response_shape)

    @property
    def one_response(self) -> "MeasurementOperator":
        """The design of any one entry of the responses."""
        return self

    def by_sample(self, values: Array) -> Array:
        """The values with one row for each sample."""
        return values.reshape(-1, self.per_sample)

    def require_field(self, array: Array) -> None:
        """Refuse complex values, or a complex tensor's core, if the design is for real ones."""
        if is_complex(array) and not self.takes_complex:
            raise TypeError(
                "Array responses and covariates in a Dask array take only real tensors and real "
                "data. For complex ones, give DenseDesign covariates in memory or on disk, or "
                "use OperatorDesign."
            )

    def require_complex_linear(self) -> None:  # noqa: B027
        """Test the maps on a complex tensor, if a user wrote them."""

    @abstractmethod
    def forward(self, array: Array) -> Array:
        """A(X), for a full array."""

    @abstractmethod
    def adjoint(self, values: Array) -> Array:
        """A*(values), as a full array that may share memory with the values."""

    @property
    @abstractmethod
    def gain(self) -> float:
        """The mean eigenvalue ρ of A*A."""

    def weighted_gain(self, weights: Array) -> float:
        """The mean eigenvalue of A*WA, if all measurements are of one size."""
        return self.gain * float(weights.mean())

    @property
    def indices(self) -> Array | None:
        """Each measurement's index in each mode, one row per mode, if it has one."""
        return None

    @property
    def reads_entries(self) -> bool:
        """Whether each measurement is one entry of the tensor."""
        return self.is_identity or self.indices is not None

    def measure(self, tensor: TuckerTensor) -> Array:
        """A(X), for a Tucker tensor."""
        return self.forward(tensor.to_dense())

    def pullback(self, values: Array) -> TensorPullback:
        """The function that takes X to the gradient of ⟨values, A(X)⟩ in its core and factors."""
        return ArrayPullback(self.adjoint(values))

    def pullback_at(self, values: Array, rank: Shape) -> TensorPullback:
        """As `pullback`, for a caller who will use it only near one rank.

        The design can then choose its way once, and that may be a full array.
        """
        return self.pullback(values)

    def least_squares(self, observations: Array, weights: Array) -> LeastSquares:
        """A function that gives a tensor's `Squares` in one pass over the data.

        It returns `None` where the design has no such pass, and the caller then measures and pulls
        back.
        """
        return lambda tensor: None

    def slice_weights(self, weights: Array | None) -> list[Array]:
        """For each mode, the total weight in each slice, if the measurements have indices."""
        return []

    def linearize(self, frame: TuckerFrame) -> Jacobian:
        """The restriction of A to one tangent space."""
        return _FullArrayJacobian(self, frame)

    def spectral(self, values: Array, rank: Shape, field: type = float) -> TuckerTensor:
        """A low-rank estimate of A*(values) among the tensors of a field: its T-HOSVD."""
        return TuckerTensor(*independently(in_field(self.adjoint(values), field), rank))

    def projected_adjoint(self, values: Array, factors: list[Array]) -> TuckerTensor:
        """A*(values), projected on orthonormal factors."""
        zero = TuckerTensor(np.zeros([factor.shape[1] for factor in factors]), *factors)
        return TuckerTensor(self.pullback(values)(zero)[0], *factors)

    @cached_property
    def on_trains(self) -> TrainMap:
        """The same map, for tensor trains."""
        return TrainMap(self.shape, self.forward, self.adjoint)

    def threads(self) -> AbstractContextManager[None]:
        """The thread settings under which a long computation on this design is fastest."""
        return serial_blas()


class _FullArrayJacobian(Jacobian):
    """The Jacobian of any design: a tangent vector is expanded to a full array, and measured."""

    frame: TuckerFrame

    def __init__(self, operator: MeasurementOperator, frame: TuckerFrame) -> None:
        super().__init__(frame)
        self._operator = operator

    def values(self) -> Array:
        return self._operator.measure(self.frame.point)

    def times(self, step: Array) -> Array:
        return self._operator.forward(self.frame.sketcher.transposed(self.frame.split(step)))

    def transpose(self, values: Array) -> Array:
        array = in_field(self._operator.adjoint(values), self.frame.dtype)
        return self.frame.joined(self.frame.sketcher.of_array(array))

    def normal(self, weights: Array) -> Operator:
        return lambda step: self.transpose(weights * self.times(step))
