"""The compiled kernel's buffers, and its threads."""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate, pairwise
from math import prod
from operator import iadd

import numpy as np

from ..._support.arrays import Array
from ..._support.threads import MOST_SHARES, in_parallel
from ..._tensors.tucker import TuckerTensor
from ..compilation import aligned_zeros, whole_lanes
from . import kernel
from .tree import FibreTree

_LEAST_FOR_THREADS = 50_000
_ENTRIES_PER_SHARE = 500_000


class Layout:
    """Where a tensor's parts lie in one buffer: a partial per level, then a factor per level."""

    def __init__(self, tensor: TuckerTensor, modes: Sequence[int]) -> None:
        self._modes = list(modes)
        self._sizes = [tensor.shape[mode] for mode in modes]
        self._ranks = [tensor.rank[mode] for mode in modes]
        self._padded = [*self._ranks[:-1], whole_lanes(self._ranks[-1])]
        partials = [prod(self._padded[level:]) for level in range(len(modes))]
        factors = [whole_lanes(size * rank) for size, rank in zip(self._sizes, self._padded)]
        *offsets, self.size = accumulate(partials + factors, initial=0)
        self._factors_at = offsets[len(modes) :]
        self.levels = np.array([*zip(offsets, self._factors_at, self._ranks, [*partials[1:], 1])])

    def views(self, buffer: Array) -> list[Array]:
        """The core and the factors in a buffer, in the tensor's own order of modes."""
        core = buffer[: prod(self._padded)].reshape(self._padded)[..., : self._ranks[-1]]
        factors = [
            buffer[at : at + size * padded].reshape(size, padded)[:, :rank]
            for at, size, padded, rank in zip(
                self._factors_at, self._sizes, self._padded, self._ranks
            )
        ]
        levels = sorted(range(len(factors)), key=self._modes.__getitem__)
        return [core.transpose(levels), *(factors[level] for level in levels)]

    def pack(self, parts: Sequence[Array]) -> Array:
        buffer = aligned_zeros(self.size)
        for view, part in zip(self.views(buffer), parts):
            view[...] = part
        return buffer


class Sweep:
    """Walks of one tree at one tensor. Vectors of numbers are in the tree's order."""

    def __init__(self, tree: FibreTree, tensor: TuckerTensor) -> None:
        self._tree, self._tensor = tree, tensor
        self._layout = Layout(tensor, tree.modes)
        self._point = self._layout.pack(tensor)
        count = len(tree.leaves)
        pairs = -(-count // (2 * max(_ENTRIES_PER_SHARE, self._layout.size)))
        shares = min(2 * pairs, MOST_SHARES) if count >= _LEAST_FOR_THREADS else 1
        # Shares are cut between fibres, not slices, so one crowded slice does not hold up a thread.
        ends = tree.starts.searchsorted([count * share // shares for share in range(shares + 1)])
        self._shares = list(pairwise(ends.tolist()))

    def values(self) -> Array:
        """The tensor's entries."""
        values = np.empty(len(self._tree.leaves))
        self._walk(kernel.VALUES, values, 1)
        return values

    def transpose(self, values: Array) -> list[Array]:
        """The gradient of ⟨values, entries⟩ in the core and the factors."""
        return self._layout.views(self._walk(kernel.TRANSPOSE, values, self._layout.size))

    def normal(self, weights: Array, velocities: Sequence[Array]) -> list[Array]:
        """`transpose` of the weighted change of the entries along `velocities`."""
        step = self._layout.pack(velocities)
        return self._layout.views(self._walk(kernel.NORMAL, weights, self._layout.size, step))

    def row_blocks(self, weights: Array) -> Array:
        """The diagonal block of `normal` for each row of the leaf mode's factor."""
        size, rank = self._tensor.factors[self._tree.modes[-1]].shape
        blocks = self._walk(kernel.BLOCKS, weights, size * rank * whole_lanes(rank))
        return blocks.reshape(size, rank, -1)[..., :rank]

    def _walk(self, task: int, numbers: Array, size: int, step: Array | None = None) -> Array:
        tree = self._tree
        structure = tree.paths, tree.forks, tree.starts, tree.leaves, self._layout.levels

        def of_share(fibres: tuple[int, int]) -> Array:
            point, result = _private(self._point), aligned_zeros(size)
            direction = point if step is None else _private(step)
            kernel.walk(task, *fibres, *structure, point, direction, result, numbers)
            return result

        return reduce(iadd, in_parallel(of_share, self._shares))


def _private(buffer: Array) -> Array:
    """A copy whose partials one thread can write."""
    copy = aligned_zeros(len(buffer))
    copy[:] = buffer
    return copy
