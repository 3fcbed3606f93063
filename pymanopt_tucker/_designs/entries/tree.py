"""Entries sorted into a tree of fibres (the compressed sparse fibre format)."""

import numpy as np
import scipy.sparse

from ..._support.arrays import Array, Shape
from ..._support.threads import even_slices, in_parallel

_ENTRIES_PER_PART = 2**17


class FibreTree:
    """Entries sorted so that those which share leading indices are neighbours.

    Each level of the tree is a mode. The last level is `leaf_mode`. Entries that agree in all
    other modes are a *fibre*, and fibres that agree in all but the last of those are a *branch*.
    Small modes come first, so the upper levels have few nodes.

    Attributes:
        modes: The mode at each level.
        order: For each sorted entry, its position in the user's list.
        leaves: For each sorted entry, its index at the last level.
        starts: Where each fibre begins among the sorted entries, and then their number.
        rows: For each fibre, its index at the level above the leaves.
        branches: Where each branch begins among the fibres, and then their number.
        paths: For each branch, its index at each level above that.
        forks: For each branch, the first level at which it parts from the one before.
    """

    def __init__(self, columns: Array, shape: Shape, leaf_mode: int) -> None:
        upper = sorted(set(range(len(shape))) - {leaf_mode}, key=lambda mode: (shape[mode], mode))
        self.modes = [*upper, leaf_mode]
        self.order = _lexicographic_order([(columns[mode], shape[mode]) for mode in upper])
        self._is_in_order = bool((self.order[1:] > self.order[:-1]).all())  # as from an array
        *sorted_upper, self.leaves = (columns[mode].take(self.order) for mode in self.modes)
        # An entry forks at the level that equals the number of leading indices that it shares.
        forks = np.zeros(len(self.order) + 1, dtype=np.uint8)
        shares = np.ones(len(self.order) - 1, dtype=bool)
        for column in sorted_upper:
            shares &= column[1:] == column[:-1]
            forks[1:-1] += shares
        self.starts = np.flatnonzero(forks < len(upper)).astype(self.order.dtype)
        self.rows = sorted_upper.pop().take(self.starts[:-1])
        forking = np.flatnonzero(forks.take(self.starts[1:-1]) < len(sorted_upper)) + 1
        self.branches = np.concatenate([[0], forking, [len(self.rows)]])
        firsts = self.starts.take(self.branches[:-1])
        self.forks = forks.take(firsts)
        self.paths = np.empty((len(firsts), len(sorted_upper)), dtype=np.intp)
        for level, column in enumerate(sorted_upper):
            self.paths[:, level] = column.take(firsts)

    def to_sorted(self, values: Array) -> Array:
        """The values in the tree's order, in the one kind of array that the kernel is built for."""
        if self._is_in_order or values.strides == (0,):  # the latter is one value, broadcast
            return np.require(values, float, ["C", "A", "W"])
        result, values = np.empty(len(values)), np.ascontiguousarray(values)

        def gather(at: slice) -> None:
            result[at] = values.take(self.order[at])

        in_parallel(gather, self._parts)
        return result

    def from_sorted(self, values: Array) -> Array:
        if self._is_in_order:
            return values
        result = np.empty(len(values))

        def scatter(at: slice) -> None:
            result[self.order[at].astype(np.intp)] = values[at]

        in_parallel(scatter, self._parts)
        return result

    @property
    def _parts(self) -> list[slice]:
        return even_slices(len(self.order), len(self.order) // _ENTRIES_PER_PART)


def _lexicographic_order(keys: list[tuple[Array, int]]) -> Array:
    """A radix sort whose digits are the keys, each given with its number of values.

    To transpose a sparse matrix is to sort its entries by counting, stably and in linear time.
    """
    count = len(keys[0][0])
    rows = np.arange(count + 1, dtype=np.int32 if count < 2**31 - 1 else np.int64)
    order: Array = rows[:-1]
    for digit, (key, size) in enumerate(reversed(keys)):
        one_per_row = (order, key.take(order) if digit else key, rows)
        order = scipy.sparse.csr_array(one_per_row, shape=(count, size)).tocsc().data
    return order
