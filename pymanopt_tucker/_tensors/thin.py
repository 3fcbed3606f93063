"""Products of large arrays with thin matrices, which take most of the time on dense data.

Such products are bound by memory. So the two that a sketch needs are made together, by the kernel
`both_sides` where that pays, and otherwise by BLAS.
"""

import numpy as np

from .._support.arrays import Array
from .._support.compilation import numba_enabled
from .._support.fields import field_of
from .._support.threads import even_slices, in_parallel

_WORTH_COMPILING = 2**24  # entries in all, below which a whole run takes less than compiling would
_LARGEST_MATRIX = 2**19  # entries that stay in the cache between the two products
_NARROWEST = 16  # columns: the kernel reads two lanes at a time
_WIDEST = 12  # rank, beyond which BLAS is faster despite copying its operand
_ENTRIES_PER_SHARE = 2**22


def is_compiled(height: int, width: int, rank: int, entries: int) -> bool:
    """Whether the kernel suits matrices of this size, within work on so many `entries`."""
    fits = height >= 2 and _NARROWEST <= width <= _LARGEST_MATRIX // height and rank <= _WIDEST
    return fits and entries >= _WORTH_COMPILING and numba_enabled()


def real_entries(count: int, *operands: object) -> int:
    """The count of entries that the kernel can work on, which is none if an operand is complex."""
    return count if field_of(*operands) is float else 0


def in_last_modes(array: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """The array times `left` in its last mode but one, and the array times `right` in its last."""
    *leading, height, width = array.shape
    stack = array.reshape(-1, height, width)
    products = ThinProducts(left, right, real_entries(array.size, array, left, right))
    shares = even_slices(len(stack), array.size // _ENTRIES_PER_SHARE)
    parts = in_parallel(lambda at: products(stack[at]), shares)
    lefts, rights = map(np.concatenate, zip(*parts))
    return lefts.reshape(*leading, len(left), width), rights.reshape(*leading, height, len(right))


class ThinProducts:
    """Takes a stack of matrices A to left @ A and A @ right.T.

    Args:
        left: A matrix with few rows, or none.
        right: Another.
        entries: The `real_entries` of all the stacks to come, which tell whether compiling pays.
    """

    def __init__(self, left: Array, right: Array, entries: int) -> None:
        height, width = left.shape[1], right.shape[1]
        self._ranks = len(left), len(right)
        self._is_compiled = is_compiled(height, width, max(self._ranks), entries)
        # BLAS multiplies thin operands without repacking them only if both are in C order.
        self._left, self._right = np.ascontiguousarray(left), np.asfortranarray(right)
        if self._is_compiled:
            self._left, self._right = _in_lanes(left, right)

    def __call__(self, stack: Array) -> tuple[Array, Array]:
        # One product per matrix is faster than one for all, whose operands BLAS would repack.
        if not self._is_compiled:
            return self._left @ stack, stack @ self._right.T
        from .._support.kernels import both_sides  # imports Numba

        count, height, width = stack.shape
        lefts = np.empty((count, len(self._left), width))
        rights = np.empty((count * height, len(self._right)))
        stack = np.ascontiguousarray(stack, float).view()
        stack.flags.writeable = False  # one compilation then serves read-only stacks too
        both_sides(stack, self._left, self._right, lefts, rights)
        left_rank, right_rank = self._ranks
        return lefts[:, :left_rank], rights[:, :right_rank].reshape(count, height, right_rank)


def _in_lanes(left: Array, right: Array) -> tuple[Array, Array]:
    """Return the matrices as the kernel needs them, padded with zeros to whole triples of rows."""
    from .._support.kernels import LANE, aligned_zeros, whole_lanes  # imports Numba

    def padded(matrix: Array, width: int) -> Array:
        rows = -(-len(matrix) // 3) * 3
        result = aligned_zeros(rows * width).reshape(rows, width)
        result[: len(matrix), : matrix.shape[1]] = matrix
        return result

    width = right.shape[1]
    right = padded(right, whole_lanes(width))
    # The kernel reads a row's last lane from the row's end, so the padding goes before it.
    right[:, -LANE:] = np.roll(right[:, -LANE:], -width % LANE, axis=1)
    return padded(left, left.shape[1]), right
