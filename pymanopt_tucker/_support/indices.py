"""Checking a user's lists of entries, and summing values by slice."""

from typing import Any

import numpy as np

from .arrays import Array, Shape, index_type
from .inputs import numeric_array
from .threads import chunks, even_slices, in_parallel, parallel_sum

_INDICES_PER_SUM = 2**18
_INDICES_PER_SLICE = 8  # in a chunk, so that its sums take less time to add up than to make


def index_columns(indices: Any, shape: Shape) -> Array:
    """Checked indices as a new array with one row per mode and one column per entry.

    `indices` has one row per entry, or is the tuple of arrays that `np.nonzero` returns.
    """
    if getattr(indices, "nlevels", 1) > 1:  # a pandas MultiIndex
        indices = indices.to_frame(allow_duplicates=True)
    if _is_per_mode(indices, len(shape)):
        if len(set(lengths := [len(part) for part in indices])) > 1:
            raise ValueError(f"The indices of the modes differ in length: {lengths}.")
        table = numeric_array(indices, "indices").T
    else:
        table = numeric_array(indices, "indices")
    if table.size == 0:
        table = table.reshape(0, len(shape))
    _require_layout(table, shape)
    if table.dtype.kind == "f":
        _require_whole(table)
    columns = np.empty(table.shape[::-1], index_type(max(shape)))

    def copy_and_check(at: slice) -> bool:
        part = np.array(table[at].T, order="C")
        with np.errstate(invalid="ignore"):
            columns[:, at] = part
        return bool(part.min() >= 0 and all(int(top) < p for top, p in zip(part.max(1), shape)))

    if len(table) and not all(in_parallel(copy_and_check, chunks(len(table)))):
        _require_range(table, shape)
    return columns


def slice_sums(column: Array, size: int, values: Array | None = None) -> Array:
    """The sum of the values in each slice of a mode, or without values the number of entries.

    This is `np.bincount`, in chunks, so that it makes no temporary of the data's size.
    """

    def term(at: slice) -> Array:
        return np.bincount(column[at], None if values is None else values[at], size)

    per_chunk = max(_INDICES_PER_SUM, _INDICES_PER_SLICE * size)
    return parallel_sum(term, even_slices(len(column), len(column) // per_chunk))


def _is_per_mode(indices: Any, order: int) -> bool:
    """Whether the indices are one vector per mode. A d × d tuple of tuples is d entries."""
    return (
        isinstance(indices, tuple)
        and len(indices) == order
        and all(np.ndim(part) == 1 for part in indices)
        and not all(isinstance(part, tuple) and len(part) == order for part in indices)
    )


def _require_layout(table: Array, shape: Shape) -> None:
    if table.dtype == bool:
        raise TypeError("indices must be integers, not booleans. For a mask use np.argwhere(mask).")
    if table.ndim != 2 or table.shape[1] != len(shape):
        transposed = table.ndim == 2 and len(table) == len(shape)
        raise ValueError(
            f"indices must have shape (n, {len(shape)}) for a tensor of shape {shape}, but have "
            f"shape {table.shape}."
            + (" They look transposed: pass indices.T." if transposed else "")
        )


def _require_whole(table: Array) -> None:
    """Refuse floating-point indices that are fractional, or too large to have been held exactly."""
    fractional = ~np.isfinite(table) | (table != np.floor(table))
    if fractional.any():
        row = int(fractional.any(axis=1).argmax())
        raise ValueError(f"indices must be integers, but row {row} is {table[row].tolist()}.")
    if (highest := int(table.max(initial=0))) >= 2 ** (np.finfo(table.dtype).nmant + 1):
        raise ValueError(
            f"The index {highest} may have been rounded, as {table.dtype} cannot tell it from its "
            "neighbours. Hold the indices as integers."
        )


def _require_range(table: Array, shape: Shape) -> None:
    """Refuse an index outside the shape.

    The message names the likely cause where the indices would fit if they were counted from 1, or
    if their columns were in another order.
    """
    lowest, highest = table.min(), [int(column.max()) for column in table.T]
    if lowest < 0:
        row, mode = np.argwhere(table < 0)[0]
        raise ValueError(
            f"indices must not be negative, but row {row} has {table[row, mode]} in mode {mode}."
        )
    beyond = [mode for mode, size in enumerate(shape) if highest[mode] >= size]
    if not beyond:
        return
    hint = ""
    if lowest >= 1 and all(top <= size for top, size in zip(highest, shape)):
        hint = " They look 1-based: subtract 1."
    elif all(top < size for top, size in zip(sorted(highest), sorted(shape))):
        hint = " The columns look transposed: they fit the shape in another order."
    raise ValueError(
        f"Index {highest[beyond[0]]} is out of range for mode {beyond[0]} of the shape {shape}."
        + hint
    )
