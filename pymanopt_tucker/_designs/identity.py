"""Tensor SVD: every entry is observed."""

from math import prod
from typing import Any

from .._support.arrays import Array
from .._support.inputs import as_shape
from .._tensors.tucker import TuckerTensor
from .base import Design


class IdentityDesign(Design):
    """Measures every entry, in C order. The observations may keep the tensor's shape.

    Args:
        shape: The shape of the tensor.
    """

    _has_own_threads = True
    _gain = 1.0

    def __init__(self, shape: Any) -> None:
        shape = as_shape(shape)
        super().__init__(shape, prod(shape))

    def forward(self, tensor: Array) -> Array:
        return self._checked_tensor(tensor).flatten()

    def adjoint(self, values: Array) -> Array:
        return self._checked_values(values).reshape(self.shape).copy()

    def _measure(self, tensor: TuckerTensor) -> Array:
        return tensor.to_dense().ravel()

    def _adjoint_array(self, values: Array) -> Array:
        return values.reshape(self.shape)
