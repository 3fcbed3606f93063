"""Getting at the array in a container, without losing a mask as `np.asarray` would."""

import numbers
from collections import deque
from itertools import chain
from typing import Any

import numpy as np

from .arrays import Array
from .extras import is_instance
from .sparse import is_sparse

_SCALARS = (numbers.Number, np.generic, str, type(None))
_FLOATS_OF_NUMPY = ("torch.float16", "torch.float32", "torch.float64")


def is_dask(data: Any) -> bool:
    return is_instance(data, "dask.array.Array")


def is_xarray(data: Any) -> bool:
    return is_instance(data, "xarray.DataArray") or is_instance(data, "xarray.Variable")


def unlabelled(data: Any) -> Any:
    """The array inside a dense object of xarray, pyttb or PyTorch. Anything else stays."""
    if is_instance(data, "torch.Tensor"):
        return from_pytorch(data)
    if is_xarray(data) or is_instance(data, "pyttb.tensor"):
        return data.data
    return data


def from_pytorch(tensor: Any) -> Array:
    """The values of a PyTorch tensor, on any device and whether or not it requires gradients."""
    tensor = tensor.detach()
    if tensor.is_floating_point() and str(tensor.dtype) not in _FLOATS_OF_NUMPY:
        tensor = tensor.float()
    # A derivative that is known to be zero is a dense tensor with no memory.
    if str(tensor.layout) == "torch.strided" and not tensor.data_ptr():
        tensor = tensor.new_zeros(tensor.shape)
    return tensor.numpy(force=True)


def computed(data: Any) -> Any:
    """As `unlabelled`, and with a Dask array computed, which may prove masked or sparse."""
    data = unlabelled(data)
    return data.compute() if is_dask(data) else data


def dense_array(data: Any, name: str) -> Array:
    """`data` as an array of any dtype, which is a masked array if reading it reveals a mask."""
    if isinstance(data, np.ndarray):
        return data
    if isinstance(data, list | tuple | deque):
        return _stacked(data, name)
    data = computed(data)
    if is_sparse(data):
        raise TypeError(
            f"{name} must be dense, but is a sparse array. Make it dense if the absent entries "
            "are zeros, or give it to decompose(). If they are unknown, give it to complete()."
        )
    return np.asanyarray(data[:] if _is_read_by_slicing(data) else data)


def _is_read_by_slicing(data: Any) -> bool:
    """Whether NumPy's own conversion could miss a mask that a slice would show.

    A netCDF variable is such a container: it masks its fill values only when it is indexed.
    """
    if isinstance(data, np.ndarray) or not getattr(data, "shape", ()):
        return False
    try:
        empty = data[:0]
    except Exception:  # whatever its library raises for a slice that it does not support
        return False
    return np.ma.isMA(empty) or (isinstance(empty, np.ndarray) and not hasattr(data, "__array__"))


def _stacked(items: Any, name: str) -> Array:
    """Nested sequences as one array, which keeps the masks of the arrays among them."""
    if _holds_only_scalars(items):
        return _rectangular(items, name)
    # An empty index turns an array with no modes into its scalar, or into `np.ma.masked`.
    parts: list[Any] = [x if isinstance(x, _SCALARS) else dense_array(x, name)[()] for x in items]
    array = _rectangular([part.data[()] if np.ma.isMA(part) else part for part in parts], name)
    if not any(np.ma.isMA(part) for part in parts):
        return array
    return np.ma.masked_array(array, [np.ma.getmaskarray(part) for part in parts])


def _holds_only_scalars(items: Any) -> bool:
    """Whether nested lists hold plain values alone, so that NumPy can convert them in one call."""
    kinds = set(map(type, items))
    if kinds and kinds <= {list, tuple}:
        return _holds_only_scalars(list(chain.from_iterable(items)))
    return all(issubclass(kind, _SCALARS) for kind in kinds)


def _rectangular(items: Any, name: str) -> Array:
    try:
        return np.asarray(items)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
