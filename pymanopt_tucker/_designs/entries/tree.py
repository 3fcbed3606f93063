"""Entries sorted into a tree of fibres (the compressed sparse fibre format)."""

from math import prod

import numpy as np

from ..._support.arrays import Array, Shape


class FibreTree:
    """Entries sorted so that those which share leading indices are neighbours.

    Each level of the tree is a mode. The last level is `leaf_mode`, and the entries that agree
    in all other modes are a fibre. Small modes come first, so the upper levels have few nodes.

    Attributes:
        modes: The mode at each level.
        order: For each sorted entry, its position in the user's list.
        leaves: For each sorted entry, its index in `leaf_mode`.
        starts: Where each fibre begins among the sorted entries, and then their number.
        paths: For each fibre, its index at each level but the last.
        forks: For each fibre, the first level at which it parts from the one before; then 0.
    """

    def __init__(self, columns: Array, shape: Shape, leaf_mode: int) -> None:
        upper = sorted(set(range(len(shape))) - {leaf_mode}, key=lambda mode: (shape[mode], mode))
        self.modes = [*upper, leaf_mode]
        self.order, (*sorted_upper, self.leaves) = _sorted(
            [columns[mode] for mode in self.modes], [shape[mode] for mode in self.modes]
        )
        # An entry forks at the level that equals the number of leading indices that it shares.
        forks = np.zeros(len(self.order) + 1, dtype=np.uint8)
        shares = np.ones(len(self.order) - 1, dtype=bool)
        for column in sorted_upper:
            shares &= column[1:] == column[:-1]
            forks[1:-1] += shares
        self.starts = np.flatnonzero(forks < len(upper))
        self.forks = forks.take(self.starts)
        self.paths = np.stack([column.take(self.starts[:-1]) for column in sorted_upper], axis=1)

    def to_sorted(self, values: Array) -> Array:
        if values.strides == (0,):  # one value, broadcast
            return np.full(len(values), values[0])
        return values.take(self.order)

    def from_sorted(self, values: Array) -> Array:
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored


def _sorted(columns: list[Array], sizes: list[int]) -> tuple[Array, list[Array]]:
    """The lexicographic order, and the columns in that order."""
    count = len(columns[0])
    widths = [(size - 1).bit_length() for size in (*sizes, count)]
    if sum(widths) > 63:
        order = _order_by_key(columns, sizes)
        return order, [column.take(order) for column in columns]
    # With the position packed below the indices, one vectorized sort does it all.
    keys = np.zeros(count, dtype=np.int64)
    for column, width in zip([*columns, np.arange(count)], widths):
        keys <<= width
        keys |= column
    keys.sort()
    order = keys & (2 ** widths[-1] - 1)
    unpacked = []
    for column, width, below in zip(columns[::-1], widths[-2::-1], widths[::-1]):
        keys >>= below
        unpacked.append(keys.astype(column.dtype) & (2**width - 1))
    return order, unpacked[::-1]


def _order_by_key(columns: list[Array], sizes: list[int]) -> Array:
    if prod(sizes) >= 2**63:
        return np.lexsort(columns[::-1])
    return np.ravel_multi_index(columns, sizes).argsort()
