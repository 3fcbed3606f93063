"""Any linear operator on the flattened tensor."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from .._support.arrays import Array
from .._support.fields import by_parts, is_complex
from .._support.inputs import linear_map
from .base import Design


class OperatorDesign(Design):
    """Measures `operator @ tensor.ravel()`, with the entries in C order.

    Args:
        operator: A SciPy `LinearOperator` that has `rmatvec`, a sparse matrix or an array. It
            may be complex.
        shape: The shape of the tensor.
    """

    def __init__(self, operator: Any, shape: Any) -> None:
        from scipy.sparse.linalg import aslinearoperator

        operator = linear_map(operator, "operator")
        self._operator = aslinearoperator(operator)
        super().__init__(shape, operator.shape[0])
        if operator.shape[1] != prod(self.shape):
            raise ValueError(
                f"A tensor of shape {self.shape} has {prod(self.shape)} entries, but the operator "
                f"has {operator.shape[1]} columns."
                + (" It looks transposed." if operator.shape[0] == prod(self.shape) else "")
            )

    def forward(self, tensor: Array) -> Array:
        return self._applied(self._operator.matvec, np.ravel(tensor))

    def adjoint(self, values: Array) -> Array:
        try:
            return self._applied(self._operator.rmatvec, np.asarray(values)).reshape(self.shape)
        except NotImplementedError:
            raise TypeError("The operator has no adjoint: give it an rmatvec.") from None

    def _applied(self, product: Callable[[Array], Array], vector: Array) -> Array:
        """A product with the operator. A real one may drop imaginary parts, and so gets none."""
        return product(vector) if is_complex(self._operator) else by_parts(product, vector)
