"""The singular values of a full array's unfoldings, and the least rank within a tolerance."""

from collections.abc import Sequence
from math import prod

import numpy as np
import scipy.linalg

from ..._support.arrays import Array, Shape, norm
from ..._support.memory import require_memory
from ..._tensors.algebra import leading_block, mode_products, unfold
from ..._tensors.hosvd import truncate
from ..._tensors.lapack import triangle_of
from ..._tensors.ranks import feasible_rank
from ..._tensors.subspaces import leading_eigenpairs, unfolding_gram
from ..._tensors.tucker import TuckerTensor

_LARGE = 2**19  # entries
_GRAM_ROUNDING = 3e-7  # singular values below this share of the largest are lost in a Gram matrix
ROUNDING = 1e-13


def is_large_and_wide(array: Array, mode: int) -> bool:
    """Whether an unfolding is best known through its Gram matrix."""
    return array.size > max(_LARGE, array.shape[mode] ** 2)


class Spectra:
    """Each unfolding's left singular vectors, and its singular values over the array's norm."""

    def __init__(self, array: Array, accuracy: float) -> None:
        self._array, self.norm = array, norm(array) or 1.0
        self.rounding = ROUNDING
        self.vectors, self.values = zip(*(self._of(mode, accuracy) for mode in range(array.ndim)))

    def _of(self, mode: int, accuracy: float) -> tuple[Array, Array]:
        array = self._array
        if is_large_and_wide(array, mode) and accuracy > 10 * _GRAM_ROUNDING:
            self.rounding = _GRAM_ROUNDING
            squares, vectors = leading_eigenpairs(unfolding_gram(array, mode), array.shape[mode])
            return vectors, np.sqrt(squares.clip(0)) / self.norm
        require_memory(3 * array.nbytes, "Choosing the rank of this array", "Give a rank.")
        matrix = unfold(array, mode)
        if matrix.shape[1] > len(matrix):
            matrix = triangle_of(matrix.T).T
        vectors, values, _ = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        return vectors, values / self.norm

    def factors(self, rank: Sequence[int]) -> list[Array]:
        return [vectors[:, : max(1, size)] for vectors, size in zip(self.vectors, rank)]

    def projected(self, factors: list[Array]) -> TuckerTensor:
        return TuckerTensor(mode_products(self._array, [factor.T for factor in factors]), *factors)


def within_tolerance(array: Array, tolerance: float) -> TuckerTensor:
    """A tensor with few parameters whose relative error is at most `tolerance`.

    An HOSVD that gives each mode an equal share of the error is safe but wasteful. The rest of
    the error is then spent on whichever last slice of the core holds least per parameter.
    """
    spectra = Spectra(array, tolerance)
    tails = [(values[::-1] ** 2).cumsum() for values in spectra.values]
    dropped = [tail[tail <= tolerance**2 / array.ndim] for tail in tails]
    factors = spectra.factors([len(t) - len(d) for t, d in zip(tails, dropped)])
    core = spectra.projected(factors).core
    squares = (core / spectra.norm) ** 2
    bound = sum(tail[-1] for tail in dropped if len(tail))
    spare = tolerance**2 - min(bound, 1 - squares.sum() + 1e-13)
    while True:
        costs = {
            mode: cost
            for mode, size in enumerate(squares.shape)
            if size > 1 and (cost := squares.take(-1, mode).sum()) <= spare
        }
        if not costs:
            break
        mode = min(costs, key=lambda k: costs[k] / _parameters(array.shape, squares.shape, k))
        spare, squares = spare - costs[mode], np.delete(squares, -1, mode)
    kept = [factor[:, :size] for factor, size in zip(factors, squares.shape)]
    tensor = TuckerTensor(core[leading_block(squares.shape)], *kept)
    return truncate(tensor, feasible_rank(tensor.rank, array.shape))


def _parameters(shape: Shape, rank: Shape, mode: int) -> int:
    """The numbers that one more column of a factor, and its slice of the core, store."""
    return shape[mode] + prod(rank) // rank[mode]
