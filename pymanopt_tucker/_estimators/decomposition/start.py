"""The start for a full array at a given rank: a sequential HOSVD, with a sampled first mode.

The sequential HOSVD (Vannieuwenhoven, Vandebril and Meerbergen, SIAM J. Sci. Comput. 2012) shrinks
the array in each mode before it looks at the next, so nearly all its work is the Gram matrix of the
first mode. Here that comes from a sample of the fibres, drawn by their squared length (Frieze,
Kannan and Vempala, JACM 2004). The sample grows until the subspace stands clear of the noise.
"""

from functools import cached_property
from math import prod

import numpy as np

from ..._support.arrays import Array, Shape
from ..._support.fields import as_single
from ..._support.threads import even_slices, in_parallel, parallel_sum
from ..._tensors.algebra import mode_product
from ..._tensors.subspaces import leading_eigenpairs, leading_subspace
from ..._tensors.thin import in_last_modes
from ..._tensors.tucker import TuckerTensor

_LEAST_SAMPLED = 2**19  # entries, below which a sample saves no time that matters
_FIBRES_PER_ROW = 6  # in the first sample
_FIRST_FIBRES = 2000  # at least
_GROWTH = 4  # of the sample, from one try to the next
_LARGEST_SHARE = 0.4  # of the fibres, beyond which a sample saves too little
# In a sample, the eigenvalues of noise exceed their mean by up to 2·√(rows / fibres) of it. The
# weakest wanted eigenvalue must do so with this factor in place of the 2.
_CLEARANCE = 4.5
# It must exceed it by the weight of this many fibres too. A stronger part of the array can then
# hardly have been missed by the draw.
_LEAST_FIBRES = 10
_FIBRES_PER_CHUNK = 1000
_ENTRIES_PER_PART = 2**21


def start_at_rank(array: Array, rank: Shape, rng: np.random.Generator) -> TuckerTensor:
    """A tensor near the best one of this rank, with orthonormal factors.

    It is usually so near that one step of Gauss-Newton is enough. `rng` draws the sample.
    """

    def expense(mode: int) -> tuple[bool, int, bool]:
        """Small modes have the cheapest Gram matrices, and the last has contiguous fibres."""
        return rank[mode] == array.shape[mode], array.shape[mode], mode < array.ndim - 1

    first, *others = sorted(range(array.ndim), key=expense)
    factors, core = {}, array
    for mode in (first, *others):
        factors[mode] = _subspace(core, mode, rank[mode], rng)
        core = _projected(core, factors[mode], mode)
    # The first mode saw all of the noise. Finding it again costs half a step, and saves one.
    for mode in reversed(others):
        array = _projected(array, factors[mode], mode)
    factors[first] = leading_subspace(array, first, rank[first]).vectors
    core = _projected(array, factors[first], first)
    return TuckerTensor(core, *(factors[mode] for mode in range(array.ndim)))


def _projected(array: Array, factor: Array, mode: int) -> Array:
    """array ×_mode factorᴴ, with a large array shared among threads."""
    adjoint = factor.conj().T
    if array.ndim > 2 and mode == array.ndim - 1:
        return in_last_modes(array, np.empty((0, array.shape[-2])), adjoint)[1]
    if array.ndim > 2 and mode == array.ndim - 2:
        return in_last_modes(array, adjoint, np.empty((0, array.shape[-1])))[0]
    axis, matrix = int(mode == 0), np.ascontiguousarray(adjoint)
    parts = np.array_split(array, min(1 + array.size // _ENTRIES_PER_PART, array.shape[axis]), axis)
    return np.concatenate(in_parallel(lambda part: mode_product(part, matrix, mode), parts), axis)


def _subspace(array: Array, mode: int, count: int, rng: np.random.Generator) -> Array:
    """An approximation to the leading singular vectors of an unfolding.

    They come from the smallest sample that resolves them, or else from the whole Gram matrix.
    Either loses digits, which the steps of Gauss-Newton restore.
    """
    if array.size <= max(_LEAST_SAMPLED, array.shape[mode] ** 2):
        return leading_subspace(array, mode, count).vectors
    size, fibres = array.shape[mode], _Fibres(array, mode)
    wanted, most = max(_FIBRES_PER_ROW * size, _FIRST_FIBRES), _LARGEST_SHARE * array.size / size
    gram, drawn = np.zeros((size, size)), 0
    while wanted < most:
        gram, drawn = gram + fibres.sampled_gram(wanted - drawn, rng), wanted
        values, vectors = leading_eigenpairs(gram, count)
        bulk = (gram.trace().real - values.sum()) / max(size - count, 1)
        excess = values[-1] - bulk
        if excess > max(_CLEARANCE * bulk * (size / drawn) ** 0.5, _LEAST_FIBRES):
            return vectors
        if excess <= _CLEARANCE * bulk * (size / most) ** 0.5:
            break  # not even the largest sample would do
        wanted *= _GROWTH
    return leading_subspace(array, mode, count, resolution=1.0).vectors


class _Fibres:
    """The fibres of an array along one mode, from which samples are drawn."""

    def __init__(self, array: Array, mode: int) -> None:
        self._slabs = array.reshape(prod(array.shape[:mode]), array.shape[mode], -1)

    @cached_property
    def _squares(self) -> Array:
        """The squared length of each fibre, by its places before and after the mode."""
        axis = 0 if len(self._slabs) > 1 else 2
        halves = np.array_split(self._slabs, 2, axis)
        squares = in_parallel(lambda half: np.einsum("apb,apb->ab", half, half.conj()).real, halves)
        return np.concatenate(squares, axis // 2)

    def sampled_gram(self, count: int, rng: np.random.Generator) -> Array:
        """The Gram matrix of `count` fibres, drawn by squared length and scaled to length 1.

        Single precision is twice as fast, and its rounding is far below the error of sampling.
        """
        totals = self._squares.cumsum()
        picks = totals.searchsorted(totals[-1] * ((np.arange(count) + rng.random()) / count))

        def gram(chunk: slice) -> Array:
            before, after = np.divmod(picks[chunk], self._slabs.shape[2])
            lengths = np.sqrt(self._squares[before, after])
            fibres = self._slabs[before, :, after]
            fibres *= 1 / np.where(lengths, lengths, 1)[:, None]
            single = as_single(fibres)
            return single.T @ single.conj()

        return parallel_sum(gram, even_slices(count, count // _FIBRES_PER_CHUNK))
