"""Contracting full arrays with a Tucker tensor's parts: the paper's importance sketches."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from .._support.arrays import Array
from .._support.threads import MOST_SHARES, even_slices, in_parallel
from .algebra import mode_product, unfold

_ENTRIES_PER_SHARE = 2**20


class Sketcher:
    """Maps an array A to A ×₁ U₁ᵀ … ×_d U_dᵀ and, for each mode k, to A_(k) (⊗_{j≠k} U_j) C_k(k)ᵀ.

    With every C_k equal to the core, that is the gradient of ⟨A, X⟩ in the core and the factors.
    With a frame's orthonormal cores, it is the paper's sketch of A. Each mode works on what the
    modes before it have already shrunk, so only two thin products touch the whole array.
    """

    def __init__(self, factors: Sequence[Array], cores: Sequence[Array]) -> None:
        self.factors, self.cores = list(factors), list(cores)
        self.size = cores[0].size + sum(factor.size for factor in factors)
        self.duals = []
        for mode, core in enumerate(cores):
            for later in range(mode + 1, len(factors)):
                core = mode_product(core, factors[later], later)
            self.duals.append(unfold(core, mode))

    def of_batch(self, arrays: Array) -> list[Array]:
        """The core's sketch and each mode's, for arrays stacked along a first axis."""
        count, done, sketches = len(arrays), 1, []
        for factor, dual in zip(self.factors, self.duals):
            size, rank = factor.shape
            arrays = arrays.reshape(count, done, size, -1)
            unfolded = arrays.swapaxes(1, 2).reshape(count * size, -1)
            sketches.append((unfolded @ dual.T).reshape(count, size, rank))
            arrays, done = mode_product(arrays, factor.T, 2), done * rank
        return [arrays.reshape(count, *(factor.shape[1] for factor in self.factors)), *sketches]

    def of_array(self, array: Array) -> list[Array]:
        """The sketches of one array. Threads share the slices of a large one."""

        def of_slices(rows: slice) -> list[Array]:
            part = copy(self)
            part.factors = [self.factors[0][rows], *self.factors[1:]]
            return [sketch[0] for sketch in part.of_batch(array[None, rows])]

        shares = min(MOST_SHARES, array.size // _ENTRIES_PER_SHARE)
        core, first, *others = zip(*in_parallel(of_slices, even_slices(len(array), shares)))
        return [sum(core), np.concatenate(first), *map(sum, others)]
