"""The tasks that a Dask worker runs on one block of rows.

Most are the method of `Rows` that has the same name, on that block alone. Where a task takes an
`offset`, that block's part of it is first subtracted from each row.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from math import prod
from operator import add
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array
from ..._support.inputs import numeric_array
from ..._tensors.sketches import Sketcher
from .chunked import ChunkedRows
from .rows import RowMap, flat_sketches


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


def sketch_task(sketcher: Sketcher, slices: Sequence[slice]) -> Callable[..., PartialSketch]:
    """The task that sketches the blocks which cover `slices` of each row.

    It carries only the factor rows that those blocks meet.
    """
    factors = [factor[rows] for factor, rows in zip(sketcher.factors, slices)]
    starts, at = [0], prod(sketcher.rank)
    for mode in sketcher.cores:
        starts.append(at + slices[mode].start * sketcher.rank[mode])
        at += sketcher.factors[mode].size
    return partial(_sketch, factors, sketcher.cores, starts)


def _sketch(
    factors: list[Array],
    cores: dict[int, Array],
    starts: list[int],
    block: Array,
    offset: Array | None = None,
) -> PartialSketch:
    """One block's share of the sketches. `starts` has the first column of each part of it."""
    sketcher = Sketcher(factors, cores)
    sizes = [prod(sketcher.rank), *(factors[mode].size for mode in cores)]
    columns = np.concatenate([start + np.arange(size) for start, size in zip(starts, sizes)])
    rows = _rows(block, offset)
    return PartialSketch(columns, rows.stacked(partial(flat_sketches, sketcher), sketcher.size))


def mapped(
    row_map: RowMap, columns: Array, block: Array, offset: Array | None = None
) -> PartialSketch:
    rows = _rows(block, offset)
    return PartialSketch(columns, rows.stacked(row_map, row_map.size))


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
