"""Entries sorted into a tree of fibres.

This is the compressed sparse fibre format of Smith and Karypis (2015). Entries that share leading
indices also share the contraction of the core with those rows of the factors, which a walk of the
tree computes once.
"""

import numpy as np
import scipy.sparse

from ..._support.arrays import Array, Shape, index_type
from ..._support.fields import as_double, field_of
from ..._support.threads import chunks, in_parallel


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
        # An entry forks at the level that equals the number of leading indices that it shares with
        # the one before. A last item, which forks at the top, closes the last fibre.
        forks = np.zeros(len(self.order) + 1, dtype=np.uint8)
        agrees = np.ones(len(self.order) - 1, dtype=bool)
        for mode in upper:
            column = _gathered(columns[mode], self.order)
            agrees &= column[1:] == column[:-1]
            forks[1:-1] += agrees
        self.starts = self._where(forks < len(upper))
        self.rows = _gathered(column, self.starts[:-1])
        self.leaves = _gathered(columns[leaf_mode], self.order)

        firsts = self._where(np.append(True, forks[1:-1] < len(upper) - 1))  # entries, of branches
        self.branches = np.append(self.starts.searchsorted(firsts), len(self.rows))
        self.forks = forks.take(firsts)
        self.paths = np.array(columns[:, self.order.take(firsts)][upper[:-1]].T, np.intp, order="C")

    def to_sorted(self, values: Array) -> Array:
        """The values in the tree's order, as the writable doubles that the kernel takes."""
        if self._is_in_order:
            return np.require(values, field_of(values), ["C", "A", "W"])
        return _gathered(as_double(values), self.order)

    def weights(self, values: Array) -> Array:
        """As `to_sorted`, but a single value that is broadcast stays a single value."""
        return np.array(values[:1], float) if values.strides == (0,) else self.to_sorted(values)

    def from_sorted(self, values: Array) -> Array:
        """The inverse of `to_sorted`."""
        if self._is_in_order:
            return values
        result = np.empty(len(values), values.dtype)

        def scatter(at: slice) -> None:
            result[self.order[at].astype(np.intp)] = values[at]

        in_parallel(scatter, chunks(len(values)))
        return result

    def _where(self, mask: Array) -> Array:
        """`np.flatnonzero`, in chunks and in the narrow integer type, to save memory."""
        narrow = self.order.dtype
        return np.concatenate(
            [(mask[at].nonzero()[0] + at.start).astype(narrow) for at in chunks(len(mask))]
        )


def _gathered(values: Array, positions: Array) -> Array:
    """`values[positions]`, by several threads and with no check of the bounds."""
    result, values = np.empty(len(positions), values.dtype), np.ascontiguousarray(values)
    in_parallel(lambda at: values.take(positions[at], 0, result[at], "clip"), chunks(len(result)))
    return result


def _lexicographic_order(keys: list[tuple[Array, int]]) -> Array:
    """The stable order by several keys, each of which is given with its number of values.

    This is a radix sort whose digits are the keys. To transpose a sparse matrix is to sort its
    entries by counting, stably and in linear time, so SciPy's conversion does each pass.
    """
    count = len(keys[0][0])
    rows = np.arange(count + 1, dtype=index_type(count + 1))
    order: Array = rows[:-1]
    for digit, (key, size) in enumerate(reversed(keys)):
        one_per_row = (order, _gathered(key, order) if digit else key, rows)
        order = scipy.sparse.csr_array(one_per_row, shape=(count, size)).tocsc().data
    return order
