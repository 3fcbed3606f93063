"""What lets one formula serve both fields of numbers, the real and the complex.

Each function leaves real arrays as they are, and so do an array's own `conj()` and `real`. So the
conjugates in a formula copy nothing in a real problem.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .arrays import Array, Shape

DOUBLE = np.dtype(float)


def is_complex(array: Any) -> bool:
    """Whether an array of NumPy, SciPy, autograd, PyTorch or JAX holds complex numbers."""
    dtype = array.dtype
    if dtype is DOUBLE:  # the usual case, many times a step
        return False
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else dtype.is_complex


def field_of(*arrays: Any) -> type:
    """Return `complex` if any of the arrays is complex, and otherwise `float`."""
    return complex if any(map(is_complex, arrays)) else float


def as_double(values: Any) -> Array:
    """Return the values as an array of double precision, in their own field."""
    array = np.asarray(values)
    return np.asarray(array, field_of(array))


def as_single(array: Array) -> Array:
    """Return a copy of the array in single precision, in its own field."""
    return array.astype(np.complex64 if is_complex(array) else np.float32)


def in_field(gradient: Array, dtype: DTypeLike) -> Array:
    """Return a gradient as one in unknowns of the given field.

    The inner product is Re⟨·,·⟩, so the gradient in real unknowns is the real part of that in
    complex ones.
    """
    if np.dtype(dtype).kind == "c":
        return gradient if is_complex(gradient) else gradient.astype(complex)
    return np.ascontiguousarray(gradient.real) if is_complex(gradient) else gradient


def real_view(array: Array) -> Array:
    """Return the real and the imaginary part of each number in turn, along the last axis."""
    return np.ascontiguousarray(array).view(array.real.dtype) if is_complex(array) else array


def complex_view(array: Array) -> Array:
    """Invert the `real_view` of a complex array."""
    return np.ascontiguousarray(array).view(np.promote_types(array.dtype, np.complex64))


def squared(array: Array) -> Array:
    """Return the squared magnitude of each number."""
    return array.real**2 + array.imag**2 if is_complex(array) else array**2


def clipped(array: Array, limit: float) -> Array:
    """Cut each number's magnitude down to a limit, in place, and keep its sign or phase."""
    if not is_complex(array):
        return array.clip(-limit, limit, array)
    is_beyond = abs(array) > limit
    array[is_beyond] *= limit / abs(array[is_beyond])
    return array


def by_parts(real_map: Callable[[Array], Array], array: Array) -> Array:
    """Apply a linear map that takes only real arrays to an array of either field."""
    if not is_complex(array):
        return real_map(array)
    return real_map(array.real.copy()) + 1j * real_map(array.imag.copy())


def sums_at(indices: Array, values: Array, size: int) -> Array:
    """Return the sum of the values at each index, as `np.bincount` does for real ones."""
    return by_parts(lambda part: np.bincount(indices, part, size), values)


def gaussian(rng: np.random.Generator, shape: Shape, dtype: DTypeLike = float) -> Array:
    """Draw Gaussian numbers with a mean squared magnitude of 1, and if complex a uniform phase."""
    if np.dtype(dtype).kind != "c":
        return rng.standard_normal(shape)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5
