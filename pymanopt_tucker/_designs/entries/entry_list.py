"""A list of entries, in each of the arrangements that its Jacobians work on."""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from ..._support.arrays import Array, Shape
from ..._support.fields import sums_at
from ..._support.indices import slice_sums
from .tree import FibreTree

if TYPE_CHECKING:
    from .sweep import Layout, Sweep


class EntryList:
    """A list of entries. Each arrangement of it is made when it is first needed, and kept.

    Args:
        columns: The indices, with one row per mode.
        shape: The shape of the tensor.
    """

    def __init__(self, columns: Array, shape: Shape) -> None:
        self.columns, self.shape, self.count = columns, shape, columns.shape[1]
        self.unit_vectors = [UnitVectors(*mode) for mode in zip(columns, shape)]
        self._trees: dict[int, FibreTree] = {}
        self._layouts: dict[tuple[int, Shape], Layout] = {}

    @cached_property
    def slice_counts(self) -> list[Array]:
        """For each mode, the number of entries in each slice."""
        return [slice_sums(c, p) for c, p in zip(self.columns, self.shape)]

    @cached_property
    def density(self) -> float:
        """The number of observations per entry of the tensor, among the slices that have any.

        With empty slices counted, entries in one corner would pass for a thin sample.
        """
        return self.count / prod(int(np.count_nonzero(c)) for c in self.slice_counts)

    @cached_property
    def positions(self) -> Array:
        """Each entry's place in the flattened array."""
        return np.ravel_multi_index(tuple(self.columns), self.shape)

    def scattered(self, values: Array) -> Array:
        """The full array in which each entry holds the sum of its values."""
        return sums_at(self.positions, values, prod(self.shape)).reshape(self.shape)

    @property
    def longest_mode(self) -> int:
        """The largest mode, whose tree has the fewest fibres and so the fastest walk."""
        return max(range(len(self.shape)), key=lambda mode: (self.shape[mode], mode))

    def tree(self, leaf_mode: int | None = None, *, keep: bool = True) -> FibreTree:
        """The tree with this mode at its leaves, by default the longest. `keep` stores it."""
        leaf_mode = self.longest_mode if leaf_mode is None else leaf_mode
        tree = self._trees.get(leaf_mode) or FibreTree(self.columns, self.shape, leaf_mode)
        return self._trees.setdefault(leaf_mode, tree) if keep else tree

    def sweep(self, tensor: Sequence[Array], leaf_mode: int | None = None) -> "Sweep":
        """The compiled walks of a tree, at one tensor."""
        from .sweep import Layout, Sweep  # imports Numba

        tree = self.tree(leaf_mode)
        key = tree.modes[-1], tensor[0].shape
        if (layout := self._layouts.get(key)) is None:
            layout = Layout(tree, self.shape, key[1])
            # A fit tries many ranks, so old ones are dropped. Threads can share the store, as it is
            # replaced whole.
            latest = list(self._layouts.items())[-2 * len(self.shape) :]
            self._layouts = dict(latest) | {key: layout}
        return Sweep(layout, tensor)


class UnitVectors:
    """The `separable.Vectors` of one mode: the rows of an identity matrix that indices pick."""

    def __init__(self, indices: Array, size: int) -> None:
        self._indices, self._size = indices, size

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, rows: slice) -> "UnitVectors":
        return UnitVectors(self._indices[rows].astype(np.intp, copy=False), self._size)

    def gather(self, factor: Array) -> Array:
        return factor.T.take(self._indices, axis=1)

    def scatter(self, columns: Array) -> Array:
        return np.array([sums_at(self._indices, row, self._size) for row in columns]).T

    def outer(self, columns: Array) -> Array:
        product = np.zeros((self._size, *columns.shape), columns.dtype)
        product[self._indices, :, np.arange(len(self))] = columns.T
        return product.reshape(-1, len(self))
