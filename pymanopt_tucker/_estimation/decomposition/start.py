"""The start for a full array: a sequential HOSVD, whose first Gram matrix is from a sample."""

from math import prod

import numpy as np
import scipy.linalg

from ..._support.arrays import Array, Shape
from ..._support.threads import even_slices, in_parallel, parallel_sum
from ..._tensors.algebra import mode_product
from ..._tensors.subspaces import leading_singular_vectors, unfolding_gram
from ..._tensors.thin import in_last_modes
from ..._tensors.tucker import TuckerTensor
from .spectra import is_large_and_wide

_FIBRES_PER_ROW = 6
_LEAST_FIBRES = 10
_ENTRIES_PER_PART = 2**21


def start_at_rank(array: Array, rank: Shape, rng: np.random.Generator) -> TuckerTensor:
    """A tensor near the best one of this rank, with orthonormal factors."""
    last = array.ndim - 1
    # Small modes have the cheapest Gram matrices, and the last has contiguous fibres.
    first, *others = sorted(
        range(array.ndim), key=lambda k: (rank[k] == array.shape[k], array.shape[k], k < last)
    )
    factors, core = {}, array
    for mode in (first, *others):
        factors[mode] = _subspace(core, mode, rank[mode], rng)
        core = _projected(core, factors[mode], mode)
    # The first mode saw all of the noise. Finding it again costs half a step, and saves one.
    for mode in reversed(others):
        array = _projected(array, factors[mode], mode)
    factors[first] = leading_singular_vectors(array, first, rank[first])
    core = _projected(array, factors[first], first)
    return TuckerTensor(core, *(factors[mode] for mode in range(array.ndim)))


def _projected(array: Array, factor: Array, mode: int) -> Array:
    """array ×_mode factorᵀ, with a large array shared among threads."""
    if mode == array.ndim - 1 > 1:
        return in_last_modes(array, np.empty((0, array.shape[-2])), factor.T)[1]
    if mode == array.ndim - 2 > 0:
        return in_last_modes(array, factor.T, np.empty((0, array.shape[-1])))[0]
    axis, matrix = int(mode == 0), np.ascontiguousarray(factor.T)
    parts = np.array_split(array, min(1 + array.size // _ENTRIES_PER_PART, array.shape[axis]), axis)
    return np.concatenate(in_parallel(lambda part: mode_product(part, matrix, mode), parts), axis)


def _subspace(array: Array, mode: int, count: int, rng: np.random.Generator) -> Array:
    """Gram matrices lose half the digits, which the Gauss-Newton steps then restore."""
    size = array.shape[mode]
    if not is_large_and_wide(array, mode):
        return leading_singular_vectors(array, mode, count)
    samples = max(_FIBRES_PER_ROW * size, 2000)
    if 4 * samples * size < array.size:
        gram = _sampled_gram(array, mode, samples, rng)
        values, vectors = _leading_eigenpairs(gram, count)
        bulk = (gram.trace() - values.sum()) / max(size - count, 1)
        # Clear of thrice the spread of the noise, and of a part too weak to have been drawn.
        if values[-1] > bulk * (1 + 6 * (size / samples) ** 0.5) + _LEAST_FIBRES:
            return vectors
    return _leading_eigenpairs(unfolding_gram(array, mode), count)[1]


def _leading_eigenpairs(gram: Array, count: int) -> tuple[Array, Array]:
    """As `leading_eigenpairs`, but faster where few of many are wanted."""
    values, vectors = scipy.linalg.eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))
    return values[::-1], vectors[:, ::-1].copy()


def _sampled_gram(array: Array, mode: int, samples: int, rng: np.random.Generator) -> Array:
    """From fibres drawn by squared length (Frieze, Kannan and Vempala, 2004), at length 1."""
    slabs = array.reshape(prod(array.shape[:mode]), array.shape[mode], -1)
    axis = 0 if len(slabs) > 1 else 2
    halves = in_parallel(lambda x: np.einsum("apb,apb->ab", x, x), np.array_split(slabs, 2, axis))
    squares = np.concatenate(halves, axis // 2)
    totals = squares.cumsum()
    picks = totals.searchsorted(totals[-1] * ((np.arange(samples) + rng.random()) / samples))

    def gram(share: slice) -> Array:
        before, after = np.divmod(picks[share], slabs.shape[2])
        fibres = slabs[before, :, after] / (np.sqrt(squares[before, after])[:, None] + 1e-300)
        return fibres.T @ fibres

    return parallel_sum(gram, even_slices(samples, 2))
