"""The tasks that a Dask worker runs on one block of rows.

Most are the method of `Rows` that has the same name, on that block alone. Where a task takes an
`offset`, that block's part of it is first subtracted from each row.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array
from ..._support.inputs import numeric_array
from .chunked import ChunkedRows
from .rows import RowMap


class PartialSketch(NamedTuple):
    """Some blocks' share of the sketches of their rows, in the columns where it is not zero."""

    columns: Array
    values: Array


def squared_norms(block: Array, offset: Array | None = None) -> Array:
    return _rows(block, offset).squared_norms()


def times(vector: Array, block: Array, offset: Array | None = None) -> Array:
    return _rows(block, offset).times(vector)


def transposed_times(values: Array, block: Array, offset: Array | None = None) -> Array:
    return _rows(block, offset).transposed_times(values)


def gram(weights: Array, *blocks: Array) -> Array:
    rows = np.concatenate(blocks) if len(blocks) > 1 else blocks[0]
    return _rows(rows, None).gram(np.broadcast_to(weights, len(rows)))


def summed(
    term: Callable[[Array, Array], Array], values: Array, block: Array, offset: Array | None = None
) -> Array:
    values = np.broadcast_to(values, (len(block), *values.shape[1:]))  # they may be `packed`
    return _rows(block, offset).summed(term, values)


def packed(weights: Array) -> Array:
    """The values of some rows, as a single row if all are equal, to save sending them.

    The weights of least squares are all equal.
    """
    return weights[:1].copy() if (weights == weights[0]).all() else weights


def total(*terms: Array) -> Array:
    return reduce(add, terms)


def mapped(
    row_map: RowMap, columns: Sequence[range], block: Array, offset: Array | None = None
) -> PartialSketch:
    values = _rows(block, offset).stacked(row_map, row_map.size)
    return PartialSketch(np.concatenate([np.arange(c.start, c.stop) for c in columns]), values)


def merged(*parts: PartialSketch) -> PartialSketch:
    """The sum of several blocks' shares of the sketches of the same rows."""
    columns = reduce(np.union1d, [part.columns for part in parts])
    values = np.zeros((len(parts[0].values), len(columns)))
    for part in parts:
        values[:, np.searchsorted(columns, part.columns)] += part.values
    return PartialSketch(columns, values)


def values_of(sketch: PartialSketch) -> Array:
    return sketch.values


def _rows(block: Array, offset: Array | None) -> ChunkedRows:
    rows = ChunkedRows(numeric_array(block, "covariates"))
    return rows if offset is None else rows.minus(offset)
