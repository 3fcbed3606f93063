"""Rows on this machine, read chunk by chunk: an array, a memory map, HDF5 or Zarr."""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial, reduce
from math import ceil, prod
from operator import add
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..._support.arrays import Array, Shape
from ..._support.fields import field_of, is_complex, real_view
from ..._support.inputs import numeric_array
from ..._support.memory import fits_in_memory, require_memory
from ..._support.threads import even_slices, in_parallel, parallel_sum
from .rows import SKETCHES_HELD, RowMap, Rows

_CHUNK_BYTES = 2**22  # stays in the last-level cache while every mode is contracted
_READ_BYTES = 2**24  # of a store, at once
_BLOCKS_HELD = 8  # at once, as threads read and decode them
_SMALL_SKETCHES = 2**26  # bytes, up to which they are kept whatever the covariates' size
_MOST_SKETCH_SHARE = 0.25  # of the covariates' bytes, up to which larger ones are kept

_local = threading.local()


class ChunkedRows(Rows):
    """Rows that threads read in blocks, and work on in cache-sized chunks of double precision.

    Args:
        source: Anything with `shape` and `dtype` that can be sliced along its first axis.
        steps: Functions that each chunk passes through after it is read.
        shape: The shape that results from those steps.
        field: That which results from those steps, if the source is real.
    """

    def __init__(
        self,
        source: Any,
        steps: Sequence[Callable[[Array], Array]] = (),
        shape: Shape = (),
        field: type = float,
    ) -> None:
        self.shape = shape or tuple(source.shape)
        self.dtype = np.promote_types(field_of(source), field)
        self._source, self._steps = source, tuple(steps)
        count, width = source.shape[0], prod(source.shape[1:])
        self._rows_per_chunk = max(1, _CHUNK_BYTES // (self.dtype.itemsize * width))
        height = self._block_height(width * source.dtype.itemsize)
        self._blocks = [slice(at, min(at + height, count)) for at in range(0, count, height)]

    def __getstate__(self) -> dict[str, Any]:
        """The attributes, or an error with advice for an open HDF5 file, which cannot pickle."""
        if type(self._source).__module__.startswith("h5py."):  # a subclass may know how
            raise TypeError(
                "A design on an h5py dataset cannot be pickled, as it holds an open HDF5 file. "
                "Open the file and make the design in each process, or keep the covariates in a "
                "Zarr array."
            )
        return vars(self)

    def _block_height(self, row_bytes: int) -> int:
        """The number of rows that a thread reads at once.

        An array is cut into equal blocks of one chunk. A store decodes each of its own chunks
        whole, so its blocks hold whole ones where memory allows.
        """
        if isinstance(self._source, np.ndarray):
            count = max(len(self._source), 1)
            return ceil(count / ceil(count / self._rows_per_chunk))
        stored = (getattr(self._source, "chunks", None) or (1,))[0]
        require_memory(2 * row_bytes, "One row of the covariates", "Use a Dask array.")
        while stored > 1 and not fits_in_memory(_BLOCKS_HELD * stored * row_bytes):
            stored = -(-stored // 2)
        return stored * max(1, _READ_BYTES // (stored * row_bytes))

    def _chunks(self, block: slice) -> Iterator[tuple[slice, Array]]:
        """Read a block, and yield the position and the values of each of its chunks.

        A chunk may be in this thread's scratch memory, and is valid only until the next one.
        """
        stored = numeric_array(self._source[block], "covariates", allow_complex=True)
        for at in even_slices(len(stored), -(-len(stored) // self._rows_per_chunk)):
            chunk = stored[at]
            if is_complex(chunk):
                chunk = np.ascontiguousarray(chunk, complex)
            elif chunk.dtype != np.float64 or not chunk.flags.c_contiguous:
                chunk = _scratch(chunk.shape)
                chunk[...] = stored[at]
            for step in self._steps:
                chunk = step(chunk)
            yield slice(block.start + at.start, block.start + at.stop), chunk

    def stacked(
        self, function: Callable[[Array], Array], *width: int, dtype: DTypeLike = float
    ) -> Array:
        """`function` of each chunk, one below the other."""
        result = np.empty((self.shape[0], *width), dtype)

        def fill(block: slice) -> None:
            for rows, chunk in self._chunks(block):
                result[rows] = function(chunk)

        in_parallel(fill, self._blocks)
        return result

    def summed(self, term: Callable[[Array, Array], Array], values: Array) -> Array:
        def of_block(block: slice) -> Array:
            return reduce(add, (term(_flat(c), values[rows]) for rows, c in self._chunks(block)))

        return parallel_sum(of_block, self._blocks)

    def squared_norms(self) -> Array:
        def of_chunk(chunk: Array) -> Array:
            rows = real_view(_flat(chunk))
            with np.errstate(all="ignore"):  # the caller looks for what is not finite
                return np.einsum("np,np->n", rows, rows)  # matmul would hold the GIL

        return self.stacked(of_chunk)

    @cached_property
    def _matrix(self) -> Array | None:
        """The rows after their steps, if they are one chunk: the steps would outlast a product."""
        if (
            not self._steps
            or self.shape[0] > self._rows_per_chunk
            or not isinstance(self._source, np.ndarray)
        ):
            return None
        return _flat(self.stacked(lambda chunk: chunk, *self.shape[1:], dtype=self.dtype))

    def times(self, vector: Array) -> Array:
        if self._matrix is not None:
            return np.dot(self._matrix, vector)
        return self.stacked(
            lambda chunk: np.dot(_flat(chunk), vector),
            *vector.shape[1:],
            dtype=field_of(self, vector),
        )

    def transposed_times(self, values: Array) -> Array:
        if self._matrix is not None:
            return np.dot(values.conj().T, self._matrix).conj().T
        return self.summed(lambda matrix, part: np.dot(part.conj().T, matrix), values).conj().T

    def gram(self, weights: Array) -> Array:
        return self.summed(_weighted_gram, weights)

    def mapped(self, row_map: RowMap) -> Rows:
        """Return the rows' images.

        They are kept if they are small. If they would amount to a second copy of the covariates,
        they are made anew on each pass.
        """
        width, field = row_map.size, field_of(self, row_map)
        size = np.dtype(field).itemsize * self.shape[0] * width
        stored = prod(self.shape) * self._source.dtype.itemsize
        is_compact = size <= max(_SMALL_SKETCHES, _MOST_SKETCH_SHARE * stored)
        if is_compact and fits_in_memory(SKETCHES_HELD * size):
            return ChunkedRows(self.stacked(row_map, width, dtype=field))
        return ChunkedRows(self._source, (*self._steps, row_map), (self.shape[0], width), field)

    def minus(self, offset: Array) -> "ChunkedRows":
        return ChunkedRows(self._source, (*self._steps, partial(_subtract, offset)), self.shape)


def _weighted_gram(matrix: Array, weights: Array) -> Array:
    scaled = np.sqrt(weights)[:, None] * matrix
    return scaled.conj().T @ scaled


def _subtract(offset: Array, chunk: Array) -> Array:
    return np.subtract(chunk, offset, out=_scratch(chunk.shape))


def _scratch(shape: Shape) -> Array:
    """This thread's room for one chunk. With fresh memory, centred rows take a third longer."""
    capacity = _CHUNK_BYTES // 8
    if prod(shape) > capacity:
        return np.empty(shape)
    if len(getattr(_local, "room", ())) < prod(shape):
        _local.room = np.empty(capacity)
    return _local.room[: prod(shape)].reshape(shape)


def _flat(chunk: Array) -> Array:
    return chunk.reshape(len(chunk), -1)
