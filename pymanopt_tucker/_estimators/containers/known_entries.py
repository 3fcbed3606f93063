"""Finding the known entries of an array and their weights, however its holes are marked."""

from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse

from ..._support.arrays import Array, Shape
from ..._support.containers import computed, is_xarray
from ..._support.inputs import as_shape, numbers_and_mask, numeric_array, require_real
from ..._support.memory import require_memory
from ..._support.notices import warn
from ..._support.sparse import (
    Entries,
    is_sparse,
    require_zero_fill,
    stored_entries,
)

# About what a fit needs for each known entry, with the copies that its design and its steps make.
_BYTES_PER_INDEX, _BYTES_PER_VALUE = 12, 48


def known_entries(data: Any, observed: Any) -> Entries:
    """Return the indices and values of the entries that are not holes.

    A hole is a NaN, a masked value, an entry at which `observed` is false, or one that a sparse
    array does not store.
    """
    data = computed(data)
    known = _of_sparse(data, observed) if is_sparse(data) else _of_dense(data, observed)
    if np.isinf(known.values).any():
        where = np.flatnonzero(np.isinf(known.values))
        raise ValueError(
            f"The known entries must be finite, but {len(where)} are infinite, the first at index "
            f"{tuple(int(column[where[0]]) for column in known.indices)}. Mark holes with NaN."
        )
    return known


def _of_dense(data: Any, observed: Any) -> Entries:
    """Return the entries that are marked as known, are not masked, and are not NaN."""
    array, masked = numbers_and_mask(data, "data")
    shape = as_shape(array.shape)
    marked = np.True_ if observed is None else _as_mask(observed, shape)
    # Beside a mask over some modes, a NaN is one more hole. A mask of the full shape speaks for
    # each entry, so a NaN that it marks as known is a contradiction, and is refused below.
    if marked.shape != shape:
        marked = marked & ~np.isnan(array)
    mask = marked & ~masked
    require_memory(
        int(np.count_nonzero(mask)) * (_BYTES_PER_INDEX * array.ndim + _BYTES_PER_VALUE),
        f"The list of the known entries of an array of shape {shape}",
        "Give a sample of them as a sparse array.",
    )
    known = Entries(shape, np.nonzero(mask), array[mask].astype(float, copy=False))
    if missing := np.isnan(known.values).sum():
        raise ValueError(
            f"{missing} of the {len(known.values)} entries that observed marks as known are NaN. "
            "observed must be true where an entry is known, and false at the holes."
        )
    return known


def _as_mask(observed: Any, shape: Shape) -> Array:
    mask, masked = numbers_and_mask(observed, "observed")
    if masked.any():
        mask = np.where(masked, False, mask)
    return as_booleans(_over_modes(mask, shape, "observed"))


def as_booleans(mask: Array) -> Array:
    if mask.dtype != bool and len(others := mask[(mask != 0) & (mask != 1)]):
        raise ValueError(
            f"observed must hold booleans, or 0 and 1, but holds {others[0]}. For degrees of "
            "trust, use weights."
        )
    return mask.astype(bool, copy=False)


def _of_sparse(data: Any, observed: Any) -> Entries:
    if observed is not None:
        raise ValueError("A sparse array's stored entries are the known ones: leave observed out.")
    known = _stored_numbers(data, "data")
    if _pads_with_zeros(data) and (zeros := np.count_nonzero(known.values == 0)):
        warn(
            f"{zeros} of the {len(known.values)} stored entries are zeros, which count as "
            f"observations but may be the padding of the {data.format.upper()} format. Give the "
            "known entries in the COO or CSR format."
        )
    return known


def stored_among_zeros(array: Any) -> Entries:
    """Return the stored entries of a sparse array that has no holes, as all others are zeros."""
    require_zero_fill(array, "The array")
    shape = as_shape(array.shape)
    _, indices, values = stored_entries(array)
    require_real(values.dtype, "The array")
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise ValueError(
            f"The array must be finite, but {len(bad)} stored entries are NaN or infinite, the "
            f"first at index {tuple(int(column[bad[0]]) for column in indices)}."
        )
    return Entries(shape, indices, values)


def _stored_numbers(array: Any, name: str) -> Entries:
    shape = as_shape(array.shape)
    _, indices, values = stored_entries(array)
    require_real(values.dtype, name)
    known = ~np.isnan(values)
    return Entries(shape, tuple(column[known] for column in indices), values[known])


def weights_at(known: Entries, weights: Any) -> Array:
    """Return the known entries' weights, from a sparse array or a dense one over some modes."""
    if is_sparse(weights := computed(weights)):
        stored = _stored_numbers(weights, "weights")
        if stored.shape != known.shape or not np.array_equal(stored.indices, known.indices):
            raise ValueError("Sparse weights must store exactly the entries that are known.")
        return stored.values
    array = _over_modes(numeric_array(weights, "weights"), known.shape, "weights")
    # A sparse array's shape can be too large for NumPy to broadcast to.
    at = tuple(column if size > 1 else 0 for column, size in zip(known.indices, array.shape))
    return np.broadcast_to(array[at], len(known.values))


def broadcast_weights(weights: Any, shape: Shape) -> Array:
    """Return weights in the data's shape, from weights over all or some of its modes."""
    return np.broadcast_to(_over_modes(numeric_array(weights, "weights"), shape, "weights"), shape)


def aligned(companion: Any, data: Any) -> Any:
    """Give a mask or weights the data's dimensions in its order, if both are xarray's objects."""
    if not (is_xarray(companion) and is_xarray(data)):
        return companion
    if set(companion.dims) <= set(data.dims):
        return getattr(companion, "variable", companion).set_dims(data.dims)
    if companion.ndim < data.ndim and not set(companion.dims).isdisjoint(data.dims):
        raise ValueError(
            f"A mask or weights with the dimensions {companion.dims} do not fit data with the "
            f"dimensions {data.dims}."
        )
    return companion


def _over_modes(array: Array, shape: Shape, name: str) -> Array:
    """Reshape a mask or weights to an axis for each mode, of size 1 where they are repeated.

    Every choice of modes that the array's axes could stand for is tried, in their order. NumPy's
    broadcasting would take the last modes without a word, so an ambiguous shape is refused.
    """
    readings = {}
    for modes in combinations(range(len(shape)), array.ndim):
        if modes and all(size in (1, shape[mode]) for mode, size in zip(modes, array.shape)):
            sizes = dict(zip(modes, array.shape))
            readings[tuple(sizes.get(mode, 1) for mode in range(len(shape)))] = modes
    if not readings:
        raise ValueError(
            f"{name} must have the data's shape {shape}, or the sizes of some of its modes in "
            f"their order, but has shape {array.shape}."
        )
    (sizes_meant, first), *others = readings.items()
    if others:
        index = ", ".join(":" if mode in first else "None" for mode in range(len(shape)))
        raise ValueError(
            f"{name} of shape {array.shape} is ambiguous for data of shape {shape}: it fits the "
            f"modes {' and '.join(str(list(modes)) for modes in readings.values())}. Add an axis "
            f"for each mode that it leaves out, as in {name}[{index}]."
        )
    return array.reshape(sizes_meant)


def _pads_with_zeros(array: Any) -> bool:
    """Whether the format stores whole blocks or diagonals, and so zeros that nobody put there."""
    if not scipy.sparse.issparse(array):
        return False
    return array.format == "dia" or (array.format == "bsr" and array.blocksize != (1, 1))
