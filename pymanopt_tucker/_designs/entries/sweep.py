"""The Python side of the compiled walk in `_support/kernels.py`: its buffers, and its threads."""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate, pairwise
from math import prod
from operator import iadd

import numpy as np

from ..._support import kernels
from ..._support.arrays import Array, Shape
from ..._support.fields import in_field
from ..._support.kernels import aligned_zeros, whole_lanes
from ..._support.threads import MOST_SHARES, in_parallel
from ..._tensors.algebra import flatten
from .tree import FibreTree

_LEAST_FOR_THREADS = 50_000  # entries
_ENTRIES_PER_SHARE = 500_000  # at most, until there are `MOST_SHARES`
_ONE = np.ones(1)  # stands for the weights that a task does not read


class Layout:
    """How a tree is walked at one rank: what lies where in a buffer, and who takes which fibres.

    A buffer holds a partial for each level, and then a factor for each level. The first partial is
    the core, with its modes in the tree's order. The rank of the last level is padded to whole
    lanes.

    Attributes:
        size: The length of a buffer.
        levels: A row for each level, which is a `kernels.Level`.
        leaf_shape: The shape of the last level's factor.
        positions: Where a buffer holds each number of a core and its factors.
        shares: The first branch, the first fibre and the end of each thread's work.
    """

    def __init__(self, tree: FibreTree, shape: Shape, rank: Shape) -> None:
        self.tree = tree
        sizes, ranks = [shape[mode] for mode in tree.modes], [rank[mode] for mode in tree.modes]
        padded = [*ranks[:-1], whole_lanes(ranks[-1])]
        partials = [prod(padded[level:]) for level in range(len(ranks))]
        factors = [whole_lanes(size * width) for size, width in zip(sizes, padded)]
        *offsets, self.size = accumulate(partials + factors, initial=0)
        factors_at = offsets[len(ranks) :]
        self.levels = np.array([*zip(offsets, factors_at, ranks, [*partials[1:], 1])])
        self.leaf_shape = sizes[-1], ranks[-1]

        level_of_mode = np.argsort(tree.modes)
        core = np.arange(partials[0]).reshape(padded)[..., : ranks[-1]]
        places = [core.transpose(level_of_mode)]
        for level in level_of_mode:
            rows = factors_at[level] + padded[level] * np.arange(sizes[level])
            places.append(rows[:, None] + np.arange(ranks[level]))
        self.positions = flatten(places)
        self.shares = self._shares()

    def pack(self, flat: Array) -> Array:
        """A buffer that holds a core and factors, given one after another in a flat array."""
        buffer = aligned_zeros(self.size, flat.dtype)
        buffer[self.positions] = flat
        return buffer

    def _shares(self) -> list[tuple[int, int, int]]:
        """Equal shares of the entries. There is an even number, to suit two or four cores.

        Each has a buffer of its own to fill, so it must have more entries than that has numbers.
        """
        tree, count = self.tree, len(self.tree.leaves)
        pairs = -(-count // (2 * max(_ENTRIES_PER_SHARE, self.size)))
        shares = min(2 * pairs, MOST_SHARES) if count >= _LEAST_FOR_THREADS else 1
        # Shares are cut between fibres, not slices, so one crowded slice does not hold up a thread.
        cuts = count * np.arange(shares + 1) // shares
        ends = tree.starts.searchsorted(cuts.astype(tree.starts.dtype))
        branches = tree.branches.searchsorted(ends, side="right") - 1
        return [(at, *fibres) for at, fibres in zip(branches.tolist(), pairwise(ends.tolist()))]


class Sweep:
    """The walks of one tree at one tensor.

    Values and weights are in the tree's order, and a single weight stands for all. A core and its
    factors, or their velocities, are one flat array. The kernel transposes J without conjugating
    it, so the adjoint conjugates what goes in and what comes out.
    """

    def __init__(self, layout: Layout, tensor: Sequence[Array]) -> None:
        self._layout = layout
        self._point = layout.pack(flatten(tensor))

    def values(self) -> Array:
        """The tensor's entries."""
        values = np.empty(len(self._layout.tree.leaves), self._point.dtype)
        self._walk(kernels.VALUES, 1, values)
        return values

    def transpose(self, values: Array) -> Array:
        """The gradient of ⟨values, entries⟩ in the core and the factors."""
        seeds = in_field(values, self._point.dtype).conj()
        return self._gradient(self._walk(kernels.TRANSPOSE, self._layout.size, seeds))

    def residual(self, observations: Array, weights: Array) -> tuple[float, float, Array]:
        """Σ w·residual², Σ w·entry², and `transpose` of the weighted residuals, in one walk."""
        with np.errstate(all="ignore"):  # a wild trial step is just refused
            result = self._walk(kernels.RESIDUAL, self._layout.size + 3, observations, weights)
            misfit, lost, squares = result[-3:].real
            return misfit + lost, squares, self._gradient(result)

    def normal(self, weights: Array, velocities: Array) -> Array:
        """`transpose` of the weighted change of the entries along `velocities`."""
        layout = self._layout
        result = self._walk(
            kernels.NORMAL, layout.size, weights=weights, step=layout.pack(velocities)
        )
        return self._gradient(result)

    def row_blocks(self, weights: Array) -> Array:
        """The diagonal block of `normal` for each row of the leaf mode's factor."""
        size, rank = self._layout.leaf_shape
        blocks = self._walk(kernels.BLOCKS, size * rank * whole_lanes(rank), weights=weights)
        return blocks.reshape(size, rank, -1)[..., :rank]

    def _gradient(self, result: Array) -> Array:
        """The gradient in the core and the factors, from the buffer that a walk has filled."""
        return result.take(self._layout.positions).conj()

    def _walk(
        self,
        task: int,
        size: int,
        numbers: Array | None = None,
        weights: Array = _ONE,
        step: Array | None = None,
    ) -> Array:
        """Run one of the kernel's tasks on every share, and add up results of this size."""
        layout, tree = self._layout, self._layout.tree
        numbers = self._point if numbers is None else numbers  # for its type alone
        upper = tree.branches, tree.paths, tree.forks
        fibres = tree.rows, tree.starts, tree.leaves

        def of_share(share: tuple[int, int, int]) -> Array:
            point, result = _private(self._point), aligned_zeros(size, self._point.dtype)
            velocities = point if step is None else _private(step)
            buffers = point, velocities, result, numbers, weights
            kernels.walk(task, share, upper, fibres, layout.levels, buffers)
            return result

        return reduce(iadd, in_parallel(of_share, layout.shares))


def _private(buffer: Array) -> Array:
    """A copy whose partials one thread can write."""
    copy = aligned_zeros(len(buffer), buffer.dtype)
    copy[:] = buffer
    return copy
