"""Rows in a Dask array, worked on block by block where they are kept.

Products and sketches are sums over blocks, so any chunking will do as it is. A *band*
is the blocks that hold the same rows; a *tile* is the blocks that hold the same entries of a row.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import accumulate, product
from math import prod
from typing import NamedTuple
from uuid import uuid4

import dask
import dask.array
import numpy as np
from dask.base import get_scheduler

from ..._support.arrays import Array
from ..._support.memory import fits_in_memory
from . import blocks
from .graphs import Graph, Key, optimized
from .rows import SKETCHES_HELD, RowMap, Rows


class _Piece(NamedTuple):
    """The chunks at one index along some axes, and the entries that they cover."""

    position: tuple[int, ...]
    slices: tuple[slice, ...]


class DaskRows(Rows):
    """Rows whose products are tasks for Dask's current scheduler.

    Arguments are part of the tasks and never scattered, so the scheduler can redo whatever a lost
    worker held. Sums are taken in a fixed order, so placement changes no bit of a result.

    Args:
        array: A Dask array, lazy or persisted, whose chunk sizes are known.
        offset: What to subtract from each row, chunked as the rows are.
    """

    def __init__(self, array: dask.array.Array, offset: dask.array.Array | None = None) -> None:
        self._array, self._offset = array, offset
        self.shape = tuple(int(size) for size in self._array.shape)
        self._bands = _pieces(self._array.chunks[:1])
        self._tiles = _pieces(self._array.chunks[1:])
        self._sources = [optimized(source) for source in (array, offset) if source is not None]

    def squared_norms(self) -> Array:
        return self._stacked("norms", lambda tile: blocks.squared_norms)

    def times(self, vector: Array) -> Array:
        columns = vector.shape[1:]
        array = vector.reshape(self.shape[1:] + columns)
        return self._stacked(
            "times", lambda tile: partial(blocks.times, array[tile.slices].reshape(-1, *columns))
        )

    def transposed_times(self, values: Array) -> Array:
        graph = Graph(self._sources, "transposed")

        def term(band: _Piece, tile: _Piece) -> Key:
            work = partial(blocks.transposed_times, values[band.slices])
            return graph.task(work, *self._inputs(band, tile))

        sums = [
            graph.tree(blocks.total, [term(b, tile) for b in self._bands]) for tile in self._tiles
        ]
        result = np.empty(self.shape[1:] + values.shape[1:])
        for tile, part in zip(self._tiles, self._compute(graph, sums)):
            result[tile.slices] = part.reshape(result[tile.slices].shape)
        return result.reshape(-1, *values.shape[1:])

    def gram(self, weights: Array) -> Array:
        if len(self._tiles) > 1 or self._offset is not None:  # sketches have neither
            return self._whole_rows().gram(weights)
        graph = Graph(self._sources, "gram")
        terms = []
        # A band with fewer rows than columns is smaller than its Gram matrix, and cheaper to send.
        for bands in _runs(self._bands, prod(self.shape[1:])):
            rows = slice(bands[0].slices[0].start, bands[-1].slices[0].stop)
            keys = [self._inputs(band, *self._tiles)[0] for band in bands]
            terms.append(graph.task(partial(blocks.gram, blocks.packed(weights[rows])), *keys))
        return self._compute(graph, [graph.tree(blocks.total, terms)])[0]

    def summed(self, term: Callable[[Array, Array], Array], values: Array) -> Array:
        if len(self._tiles) > 1:
            return self._whole_rows().summed(term, values)
        graph = Graph(self._sources, "summed")
        terms = []
        for band in self._bands:
            work = partial(blocks.summed, term, blocks.packed(values[band.slices]))
            terms.append(graph.task(work, *self._inputs(band, *self._tiles)))
        return self._compute(graph, [graph.tree(blocks.total, terms)])[0]

    def _whole_rows(self) -> Rows:
        """The same rows, flat and with one block to a band, which moves data between workers."""
        whole = self._array if self._offset is None else self._array - self._offset
        return DaskRows(whole.reshape(len(whole), -1).rechunk({1: -1}))

    def mapped(self, row_map: RowMap) -> Rows:
        """Return the rows' images, to which each tile adds its share by a map of its own entries.

        They stay on the cluster, or in memory here if they fit. Otherwise they are made anew on
        each pass.
        """
        works = [partial(blocks.mapped, *row_map.restricted(tile.slices)) for tile in self._tiles]
        graph, name = Graph(self._sources, "sketch"), f"sketches-{uuid4().hex}"
        for at, band in enumerate(self._bands):
            parts = [
                graph.task(work, *self._inputs(band, tile))
                for work, tile in zip(works, self._tiles)
            ]
            graph.tasks[name, at, 0] = (blocks.values_of, graph.tree(blocks.merged, parts))
        chunks = (tuple(_height(band) for band in self._bands), (row_map.size,))
        sketches = dask.array.Array(graph.whole(name), name, chunks, meta=np.empty((0, 0)))
        if self._is_on_cluster() or fits_in_memory(SKETCHES_HELD * sketches.nbytes):
            sketches = sketches.persist(optimize_graph=False)
        return DaskRows(sketches)

    def minus(self, offset: Array) -> Rows:
        tiles = dask.array.from_array(offset, self._array.chunks[1:], name=False)
        total = tiles if self._offset is None else self._offset + tiles
        return DaskRows(self._array, total.persist())

    def _inputs(self, band: _Piece, tile: _Piece) -> list[Key]:
        """The keys of one block, and of its part of the offset."""
        block = (self._array.name, *band.position, *tile.position)
        return [block] if self._offset is None else [block, (self._offset.name, *tile.position)]

    def _stacked(self, label: str, work_on: Callable[[_Piece], Callable[..., Array]]) -> Array:
        """One result per row, which is the sum of the tiles' shares.

        `work_on` gives the task for the blocks of a tile. The heights of the blocks are checked
        here, as Dask takes those that an array declares on trust.
        """
        graph = Graph(self._sources, label)
        works = [(work_on(tile), tile) for tile in self._tiles]
        sums = []
        for band in self._bands:
            shares = [graph.task(work, *self._inputs(band, tile)) for work, tile in works]
            sums.append(graph.tree(blocks.total, shares))
        parts = self._compute(graph, sums)
        for band, part in zip(self._bands, parts):
            if len(part) != _height(band):
                raise ValueError(
                    f"Chunk {band.position[0]} of the covariates has {len(part)} rows, but the "
                    f"Dask array declares {_height(band)}."
                )
        return np.concatenate(parts)

    def _compute(self, graph: Graph, keys: list[Key]) -> list[Array]:
        """The results of some tasks, as arrays that can be written to."""
        results = get_scheduler(collections=[self._array])(graph.whole(), keys)
        return [np.require(result, requirements="W") for result in results]

    def _is_on_cluster(self) -> bool:
        return hasattr(get_scheduler(collections=[self._array]), "__self__")  # a client's method


def _pieces(chunks: Sequence[Sequence[int]]) -> list[_Piece]:
    """Every combination of chunks that is not empty."""

    def along(sizes: Sequence[int]) -> list[tuple[int, slice]]:
        ends = enumerate(zip(sizes, accumulate(sizes)))
        return [(at, slice(end - size, end)) for at, (size, end) in ends if size]

    return [_Piece(*zip(*choice)) for choice in product(*map(along, chunks))]


def _height(band: _Piece) -> int:
    return band.slices[0].stop - band.slices[0].start


def _runs(bands: Iterable[_Piece], least: int) -> list[list[_Piece]]:
    """Consecutive bands, in groups of at least `least` rows. The last group may have fewer."""
    runs: list[list[_Piece]] = []
    height = least
    for band in bands:
        if height >= least:
            runs.append([])
            height = 0
        runs[-1].append(band)
        height += _height(band)
    return runs
