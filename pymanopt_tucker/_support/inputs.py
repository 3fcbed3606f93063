"""The door for users' input: it becomes a clean array or number here, or an error that says why.

Each function takes the `name` by which its messages call the input. Complex numbers are refused
unless the caller passes `allow_complex`, so code that was written for real ones never meets any.
"""

import numbers
import reprlib
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse

from .arrays import Array, Shape
from .containers import computed, dense_array
from .extras import is_instance
from .fields import DOUBLE, field_of
from .memory import ALWAYS_FITS, require_memory
from .sparse import Entries, is_sparse, require_zero_fill, stored_entries

_SMALLEST_NORM = 1e-135  # the square of a rounding error in it is still a normal number
_LARGEST_NORM = 1e152  # its square can still be multiplied by 10⁴

FOR_COMPLEX_DATA = (
    "For complex data, run RiemannianGaussNewton on an EstimationProblem, with a "
    "ComplexFixedRankTucker if the tensor is complex, or give decompose() a dense array with a "
    "rank or a tolerance."
)


def require_real(dtype: Any, name: str) -> None:
    """Refuse a dtype that does not hold real numbers."""
    require_numbers(dtype, name, allow_complex=False)


def require_numbers(dtype: Any, name: str, *, allow_complex: bool) -> None:
    """Refuse a dtype that does not hold numbers, or holds complex ones that are not allowed."""
    kind = np.dtype(dtype).kind
    if kind == "c" and not allow_complex:
        raise TypeError(f"{name} must be real, but is complex ({dtype}). {FOR_COMPLEX_DATA}")
    if kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but has dtype {dtype}.")


def refuse_tangent_vector(data: Any, name: str) -> None:
    """Refuse a tangent vector where a tensor is wanted. Its arrays would pass for a tensor's."""
    if getattr(type(data), "is_tangent_vector", False):
        raise TypeError(
            f"{name} must be a tensor, but is a tangent vector. Convert it with "
            "manifold.tangent_to_tucker(point, vector) or tangent_to_train, or step along it with "
            "manifold.retraction(point, vector)."
        )


def numeric_array(data: Any, name: str, *, allow_complex: bool = False) -> Array:
    """`data` as an array in its own dtype. What is masked or missing becomes NaN."""
    array, masked = numbers_and_mask(data, name, allow_complex=allow_complex)
    return np.where(masked, np.nan, array) if masked.any() else array


def numbers_and_mask(data: Any, name: str, *, allow_complex: bool = False) -> tuple[Array, Any]:
    """`data` as a plain array in its own dtype, and its mask or NumPy's False."""
    refuse_tangent_vector(data, name)
    if isinstance(data, tuple) and hasattr(data, "to_dense"):
        raise TypeError(f"{name} must be a full array, but is a {data!r}. Call its to_dense().")
    if is_instance(data, "pyttb.ttensor"):
        raise TypeError(f"{name} must be a full array, but is a ttensor. Call its full().")
    if data is None:
        raise TypeError(f"{name} must be an array, but is None.")
    held = dense_array(data, name)
    array, masked = np.asarray(held), np.ma.getmask(held)
    if array.dtype == object:
        array = _from_objects(np.where(masked, np.nan, array), name)
    require_numbers(array.dtype, name, allow_complex=allow_complex)
    return array, masked


def _from_objects(array: Array, name: str) -> Array:
    """An array of Python objects as numbers, with NaN for each way to write a missing value."""

    def convert(item: Any) -> Any:
        if item is None or item is np.ma.masked or type(item).__name__ == "NAType":  # pandas' NA
            return np.nan
        if not isinstance(item, numbers.Number | np.bool_):
            raise TypeError(f"{name} must hold numbers, but holds {reprlib.repr(item)}.")
        return item if isinstance(item, complex | np.complexfloating) else float(item)  # type: ignore[arg-type]

    return np.array([convert(item) for item in array.flat]).reshape(array.shape)


def float_array(data: Any, name: str, *, allow_complex: bool = False) -> Array:
    """`data` in double precision and C order, copied only if it is not already so."""
    if type(data) is np.ndarray and data.dtype == DOUBLE:  # the package's own, many a step
        if data.flags.c_contiguous:
            return data
        if data.nbytes < ALWAYS_FITS:
            return np.ascontiguousarray(data)
    array = numeric_array(data, name, allow_complex=allow_complex)
    dtype = np.dtype(field_of(array))
    if array.dtype != dtype or not array.flags.c_contiguous:
        require_memory(
            dtype.itemsize * array.size,
            f"A double-precision copy of {name}, of shape {array.shape},",
            "Give a sample of its entries to fit() with an EntryDesign.",
        )
    return np.asarray(array, dtype, order="C")


def finite_array(data: Any, name: str, *, allow_complex: bool = False) -> Array:
    """As `float_array`, and free of NaN and infinity."""
    array = float_array(data, name, allow_complex=allow_complex)
    require_finite(array, name)
    return array


def sparse_entries(array: Any, name: str, *, allow_complex: bool = False) -> Entries:
    """The entries of a sparse array that is finite, and zero where it stores nothing."""
    require_zero_fill(array, name)
    entries = stored_entries(array)
    require_numbers(entries.values.dtype, name, allow_complex=allow_complex)
    require_finite(entries.values, f"{name}'s stored values")
    return entries


def linear_map(data: Any, name: str) -> Any:
    """A matrix of either field in any form, as an array, a CSR array or a `LinearOperator`."""
    matrix = computed(data)
    if not is_sparse(matrix) and not hasattr(matrix, "matvec"):
        matrix = finite_array(matrix, name, allow_complex=True)
    if len(matrix.shape) != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}.")
    if isinstance(matrix, np.ndarray):
        return matrix
    if is_sparse(matrix):
        return _compressed_rows(matrix, name)
    from scipy.sparse.linalg import aslinearoperator

    matrix = aslinearoperator(matrix)
    require_numbers(matrix.dtype, name, allow_complex=True)
    return matrix


def _compressed_rows(matrix: Any, name: str) -> Any:
    """A sparse matrix of any library, checked, in the format in which SciPy multiplies fastest."""
    if not scipy.sparse.issparse(matrix):
        shape, indices, values = sparse_entries(matrix, name, allow_complex=True)
        return scipy.sparse.csr_array((values, indices), shape)
    require_numbers(matrix.dtype, name, allow_complex=True)
    if matrix.format != "csr" or matrix.dtype != field_of(matrix):
        matrix = scipy.sparse.csr_array(matrix, dtype=field_of(matrix))
    require_finite(matrix.data, f"The {name}'s stored values")
    return matrix


def require_finite(array: Array, name: str, *, nan_advice: str = "") -> None:
    """Refuse NaN and infinity, and say where the first one is."""
    if np.isfinite(np.vdot(array, array)):  # one fast pass, with no temporary
        return
    for what, test, advice in (("infinite", np.isinf, ""), ("NaN or masked", np.isnan, nan_advice)):
        bad = test(array)
        if bad.any():
            first = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
            raise ValueError(
                f"{name} must be finite, but {bad.sum()} of {bad.size} values are {what}, "
                f"the first at index {first}. {advice}".rstrip()
            )


def require_shape(array: Array, shape: Shape, name: str) -> Array:
    """The array, if it has the shape."""
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")
    return array


def require_workable(size: float, name: str) -> None:
    """Refuse a nonzero norm whose square, a cost, would be beyond double precision."""
    if size != 0 and not _SMALLEST_NORM < size < _LARGEST_NORM:
        raise ValueError(
            f"{name} is {size:.3g}, which is too {'small' if size < 1 else 'large'} to square in "
            "double precision. Change the units: values from 1e-100 to 1e100 are safe."
        )


def as_shape(shape: Any) -> Shape:
    """A tensor's shape: two or more positive sizes."""
    sizes = whole_numbers(shape, "shape")
    if len(sizes) < 2:
        raise ValueError(f"A tensor needs at least 2 modes, but the shape is {sizes}.")
    for mode, size in enumerate(sizes):
        if size < 1:
            raise ValueError(f"The shape {sizes} is empty: mode {mode} has size {size}.")
    return sizes


def as_mode(mode: Any, shape: Shape) -> int:
    """The position of a mode, where a negative one counts from the last, as an axis does."""
    if isinstance(mode, bool) or not isinstance(mode, numbers.Integral):
        raise TypeError(f"mode must be an integer, but is {reprlib.repr(mode)}.")
    if not -len(shape) <= int(mode) < len(shape):
        raise ValueError(f"The shape {shape} has no mode {mode}. Modes are counted from 0.")
    return int(mode) % len(shape)


def whole_numbers(values: Any, name: str) -> Shape:
    """A number or a sequence of them as Python integers, whose products cannot overflow."""
    items = list(values) if np.iterable(values) else [np.asarray(values).item()]
    for item in items:
        if isinstance(item, bool) or not isinstance(item, numbers.Real):
            raise TypeError(f"{name} must hold integers, but is {values!r}.")
        if not float(item).is_integer():
            raise ValueError(f"{name} must hold integers, but is {values!r}.")
    return tuple(int(item) for item in items)


def non_negative(value: Any, name: str, *, alternative: str = "") -> float:
    """A finite number that is at least zero.

    `alternative` is a word such as `"auto"` that the caller takes too, for the message to mention.
    """
    wanted = "a finite, non-negative number" + (f" or {alternative!r}" if alternative else "")
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
        error = ValueError if isinstance(value, numbers.Real | str) else TypeError
        raise error(f"{name} must be {wanted}, but is {value!r}.")
    return float(value)


def one_of(value: Any, name: str, options: Collection[str]) -> str:
    """One of the named options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"Unknown {name} {value!r}: choose from {', '.join(map(repr, options))}.")
    return value
