"""Both thin products of each of a stack of matrices, in one read of the stack.

BLAS copies its large operand into panels first, unless it has a kernel for small matrices, which
it mostly lacks without AVX-512. Six sums at a time fit the registers of any processor.
"""

from numba import uint64

from .._support.arrays import Array
from .._support.compiled.compilation import LANE, inlined, kernel
from .._support.compiled.lanes import fma, load, prefetch, read, splat, store, total


@kernel
def both_sides(stack: Array, left: Array, right: Array, lefts: Array, rights: Array) -> None:
    """lefts[s] = left @ stack[s], and rights[s] = stack[s] @ right.T.

    `left` and `right` have whole triples of rows. A last, partial lane of `right` is moved to the
    end of a lane of its own, as that of the stack is read from its row's end.
    """
    count, height, width = stack.shape
    for slab in range(count):
        at = slab * height * width
        for first in range(0, height, 2):
            row = min(first, height - 2)  # an odd last row overlaps the one before
            for rank in range(0, len(right), 3):
                _rows(stack, at + row * width, right, rank, rights, slab * height + row)
        for first in range(0, width, 2 * LANE):
            column = min(first, width - 2 * LANE)
            for rank in range(0, len(left), 3):
                to = (slab * len(left) + rank) * width + column
                _columns(stack, at + column, left, rank, lefts, to, at + (width + first) * height)


@inlined
def _rows(stack: Array, at: int, right: Array, rank: int, rights: Array, row: int) -> None:
    """Two rows of a matrix, from offset `at`, times three rows of `right`, from row `rank`.

    The six sums are a0 to a2 for the first row and b0 to b2 for the second. They are stored from
    `row` of `rights`.
    """
    width, padded = stack.shape[2], right.shape[1]
    a0 = a1 = a2 = b0 = b1 = b2 = splat(0.0)
    for lane in range(0, padded, LANE):
        here, there = at + min(lane, width - LANE), rank * padded + lane
        prefetch(stack, here + 2 * width)
        prefetch(stack, here + 3 * width)
        a, b, first = load(stack, here), load(stack, here + width), load(right, there)
        a0, b0 = fma(a, first, a0), fma(b, first, b0)
        second = load(right, there + padded)
        a1, b1 = fma(a, second, a1), fma(b, second, b1)
        third = load(right, there + 2 * padded)
        a2, b2 = fma(a, third, a2), fma(b, third, b2)
    for offset, sums in enumerate(((a0, b0), (a1, b1), (a2, b2))):
        rights[uint64(row), uint64(rank + offset)] = total(sums[0])
        rights[uint64(row + 1), uint64(rank + offset)] = total(sums[1])


@inlined
def _columns(
    stack: Array, at: int, left: Array, rank: int, lefts: Array, to: int, ahead: int
) -> None:
    """Three rows of `left`, from row `rank`, times two lanes of columns, from offset `at`.

    The six sums are stored from offset `to` of `lefts`. This matrix is in the cache by now, so the
    next one is fetched meanwhile, from offset `ahead`.
    """
    _, height, width = stack.shape
    a0 = a1 = a2 = b0 = b1 = b2 = splat(0.0)
    for row in range(height):
        here, there = at + row * width, rank * height + row
        prefetch(stack, ahead + 2 * LANE * row)
        prefetch(stack, ahead + 2 * LANE * row + LANE)
        a, b, first = load(stack, here), load(stack, here + LANE), splat(read(left, there))
        a0, b0 = fma(a, first, a0), fma(b, first, b0)
        second = splat(read(left, there + height))
        a1, b1 = fma(a, second, a1), fma(b, second, b1)
        third = splat(read(left, there + 2 * height))
        a2, b2 = fma(a, third, a2), fma(b, third, b2)
    for offset, sums in enumerate(((a0, b0), (a1, b1), (a2, b2))):
        store(lefts, to + offset * width, sums[0])
        store(lefts, to + offset * width + LANE, sums[1])
