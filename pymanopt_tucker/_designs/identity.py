"""Tensor SVD: every entry is observed."""

from math import prod
from typing import Any

from .._support.arrays import Array
from .._support.inputs import as_shape
from .._tensors.tucker import TuckerTensor
from .base import BuiltInDesign
from .measurement_operator import MeasurementOperator


class IdentityDesign(BuiltInDesign):
    """Measures every entry, in C order. The observations may keep the tensor's shape.

    Args:
        shape: The shape of the tensor.
    """

    def __init__(self, shape: Any) -> None:
        shape = as_shape(shape)
        super().__init__(_IdentityOperator(shape, prod(shape)))


class _IdentityOperator(MeasurementOperator):
    is_identity = True

    @property
    def gain(self) -> float:
        return 1.0

    def forward(self, array: Array) -> Array:
        return array.flatten()

    def adjoint(self, values: Array) -> Array:
        return values.reshape(self.shape)

    def measure(self, tensor: TuckerTensor) -> Array:
        return tensor.to_dense().ravel()
