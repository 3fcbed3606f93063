"""Arrays with holes, in the forms in which people hold them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._support.arrays import Array, Shape
from .._support.inputs import as_shape, numeric_array, require_real
from .._support.memory import require_memory


class KnownEntries(NamedTuple):
    """The known entries of an array, in C order."""

    shape: Shape
    indices: tuple[Array, ...]
    values: Array


def known_entries(data: Any, observed: Any) -> KnownEntries:
    """From NaNs, a masked array, an array with a mask, or a sparse array."""
    known = _stored(data, observed) if scipy.sparse.issparse(data) else _unmasked(data, observed)
    if np.isinf(known.values).any():
        where = np.flatnonzero(np.isinf(known.values))
        raise ValueError(
            f"The known entries must be finite, but {len(where)} are infinite, the first at index "
            f"{tuple(int(column[where[0]]) for column in known.indices)}. Mark holes with NaN."
        )
    return known


def _unmasked(data: Any, observed: Any) -> KnownEntries:
    array = numeric_array(data, "data")
    shape = as_shape(array.shape)
    if observed is None:
        mask = ~np.isnan(array)
    else:
        mask = _as_mask(aligned(observed, data), shape) & ~np.ma.getmask(
            data if np.ma.isMA(data) else False
        )
    require_memory(
        int(np.count_nonzero(mask)) * (12 * array.ndim + 48),
        f"The list of the known entries of an array of shape {shape}",
        "Give a sample of them as a sparse array.",
    )
    known = KnownEntries(shape, np.nonzero(mask), array[mask].astype(float, copy=False))
    if missing := np.isnan(known.values).sum():
        raise ValueError(
            f"{missing} of the {len(known.values)} entries that observed marks as known are NaN. "
            "observed must be true where an entry is known, and false at the holes."
        )
    return known


def aligned(companion: Any, data: Any) -> Any:
    """A mask or weights with the data's order of dimensions, where both name theirs (xarray)."""
    names = getattr(data, "dims", None)
    if names and set(getattr(companion, "dims", ())) == set(names):
        return companion.transpose(*names)
    return companion


def _as_mask(observed: Any, shape: Shape) -> Array:
    mask = numeric_array(observed, "observed")
    if mask.shape != shape:
        raise ValueError(f"observed must have the data's shape {shape}, but has {mask.shape}.")
    if mask.dtype != bool and len(others := mask[(mask != 0) & (mask != 1)]):
        raise ValueError(
            f"observed must hold booleans, or 0 and 1, but holds {others[0]}. For degrees of "
            "trust, use weights."
        )
    return mask.astype(bool, copy=False)


def _stored(data: Any, observed: Any) -> KnownEntries:
    if observed is not None:
        raise ValueError("A sparse array's stored entries are the known ones: leave observed out.")
    require_real(data.dtype, "data")
    entries = data.tocoo()
    order = np.lexsort(entries.coords[::-1])
    columns = np.array(entries.coords)[:, order]
    # As everywhere in SciPy, values stored at one index add up.
    firsts = np.flatnonzero(np.diff(columns, prepend=-1).any(axis=0))
    values = np.add.reduceat(entries.data[order].astype(float), firsts)
    known = ~np.isnan(values)
    return KnownEntries(as_shape(data.shape), tuple(columns[:, firsts[known]]), values[known])


def weights_at(known: KnownEntries, weights: Any) -> Array:
    """The weights of the known entries, from an array of the data's shape."""
    if scipy.sparse.issparse(weights):
        stored = _stored(weights, None)
        if stored.shape != known.shape or not np.array_equal(stored.indices, known.indices):
            raise ValueError("Sparse weights must store exactly the entries that are known.")
        return stored.values
    return broadcast_weights(weights, known.shape)[known.indices]


def broadcast_weights(weights: Any, shape: Shape) -> Array:
    """Weights of the data's shape, in which a size of 1 stands for a whole mode."""
    array = numeric_array(weights, "weights")
    if array.ndim != len(shape) or any(size not in (1, p) for size, p in zip(array.shape, shape)):
        raise ValueError(f"weights must have the data's shape {shape}, but has {array.shape}.")
    return np.broadcast_to(array, shape)
