"""The array type, and arithmetic that is safe in any units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dnrm2, dznrm2

Array = NDArray[Any]
Shape = tuple[int, ...]

EPSILON = float(np.finfo(float).eps)
NEGLIGIBLE = 1e-100  # stands in for a size of zero, and can still be squared and inverted
_SAFE_SQUARES = 1e-280, 1e280  # a sum of squares between these has lost nothing to the range


def norm(array: Array) -> float:
    """The Frobenius norm, also where the squares overflow or underflow."""
    squares = float(np.vdot(array, array).real)
    if _SAFE_SQUARES[0] < squares < _SAFE_SQUARES[1] or array.size == 0:
        return squares**0.5
    return float((dznrm2 if np.iscomplexobj(array) else dnrm2)(array.ravel()))


def are_equal(first: Sequence[Array], second: Sequence[Array]) -> bool:
    """Whether two lists of arrays have the same shapes and values."""
    if len(first) != len(second):
        return False
    return all(a is b or np.array_equal(a, b) for a, b in zip(first, second))


def index_type(size: int) -> type[np.signedinteger]:
    """The integer type for indices up to `size`. The narrow one halves the memory of a list."""
    return np.int32 if size <= np.iinfo(np.int32).max else np.int64


def mean_of(vector: Array) -> float:
    """The mean of a vector, which takes no pass over it if it is one value that is broadcast."""
    return float(vector[0] if vector.strides == (0,) else vector.mean())
