"""Sparse arrays of SciPy, pydata and pyttb, in every format, as lists of entries."""

from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .arrays import Array, Shape, index_type
from .extras import is_instance
from .fields import as_double


class Entries(NamedTuple):
    """Some entries of an array, with one array of indices per mode."""

    shape: Shape
    indices: tuple[Array, ...]
    values: Array


def is_sparse(data: Any) -> bool:
    return (
        scipy.sparse.issparse(data)
        or is_instance(data, "sparse.SparseArray")
        or is_instance(data, "pyttb.sptensor")
    )


def stored_entries(array: Any) -> Entries:
    """What a sparse array stores, zeros and NaN included. Values at one index add up.

    The values are in double precision if they are numbers, which is for the caller to check.
    """
    shape = tuple(int(size) for size in array.shape)
    coordinates, values = _listed(array)
    columns = np.array(coordinates, dtype=index_type(max(shape)))
    order = c_order(columns, shape)
    columns, values = columns.take(order, axis=1), values[order]
    firsts = np.flatnonzero(np.diff(columns, prepend=-1).any(axis=0))
    if values.dtype.kind in "biufc":
        values = as_double(values)
    return Entries(shape, tuple(columns.take(firsts, axis=1)), np.add.reduceat(values, firsts))


def c_order(columns: Any, shape: Shape) -> Array:
    """The stable order that sorts entries, given as one row of indices per mode."""
    if not 0 < prod(shape) <= np.iinfo(np.intp).max:
        return np.lexsort(columns[::-1])
    return np.ravel_multi_index(tuple(columns), shape).argsort(kind="stable")


def _listed(array: Any) -> tuple[Any, Array]:
    """One row of indices per mode, and the values, in any order."""
    if is_instance(array, "pyttb.sptensor"):
        return array.subs.reshape(-1, len(array.shape)).T, array.vals.ravel()
    if scipy.sparse.issparse(array) and array.format == "dia":  # whose conversions drop zeros
        columns = np.broadcast_to(np.arange(array.data.shape[1]), array.data.shape)
        rows = columns - array.offsets[:, None]
        inside = (rows >= 0) & (rows < array.shape[0]) & (columns < array.shape[1])
        return (rows[inside], columns[inside]), array.data[inside]
    listed = array.asformat("coo")
    return listed.coords, listed.data


def require_zero_fill(array: Any, name: str) -> None:
    """Refuse an array whose absent entries are not zeros, as those of pydata's need not be."""
    if (fill := getattr(array, "fill_value", 0)) != 0:
        raise ValueError(
            f"{name} must be zero where it stores nothing, but its fill_value is {fill}."
        )
