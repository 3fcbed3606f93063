"""The singular values of a full array's unfoldings, and a low rank within a tolerance.

They are those of the HOSVD (De Lathauwer, De Moor and Vandewalle, SIAM J. Matrix Anal. Appl. 2000).
The squared error of truncating it is at most the sum of the squares of the dropped values.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
import scipy.linalg

from ..._support.arrays import Array, Shape, norm
from ..._support.memory import require_memory
from ..._tensors.algebra import leading_block, mode_products, unfold
from ..._tensors.hosvd import truncate
from ..._tensors.lapack import qr, triangle_of
from ..._tensors.ranks import feasible_rank
from ..._tensors.subspaces import leading_eigenpairs, unfolding_gram
from ..._tensors.tucker import TuckerTensor

_LARGE = 2**19  # entries, from which a Gram matrix saves time that matters
# Singular values below these shares of the largest are lost in an SVD, and in a Gram matrix.
ROUNDING = 1e-13
_GRAM_ROUNDING = 3e-7
_GRAM_ACCURACY = 10 * _GRAM_ROUNDING  # the smallest share that a Gram matrix is trusted to resolve


def is_large_and_wide(array: Array, mode: int) -> bool:
    """Whether an unfolding is best known through its Gram matrix."""
    return array.size > max(_LARGE, array.shape[mode] ** 2)


class Spectra:
    """The SVD of each unfolding of an array, without its right singular vectors.

    Args:
        array: The array.
        accuracy: The smallest singular value that matters, relative to the largest. Unless it is
            tiny, a large unfolding goes through its Gram matrix, which is several times as fast.

    Attributes:
        norm: The array's, or 1 if it is zero.
        vectors: For each mode, the left singular vectors.
        values: For each mode, the singular values over `norm`.
        rounding: The share of the largest value below which the others are not to be trusted.
    """

    def __init__(self, array: Array, accuracy: float) -> None:
        self.array, self.norm = array, norm(array) or 1.0
        self.rounding = ROUNDING
        self.vectors, self.values = zip(*(self._of(mode, accuracy) for mode in range(array.ndim)))

    def _of(self, mode: int, accuracy: float) -> tuple[Array, Array]:
        array = self.array
        is_rough = array.size > _LARGE and accuracy > _GRAM_ACCURACY
        if is_rough and is_large_and_wide(array, mode):
            return self._by_gram(unfolding_gram(array, mode))
        require_memory(3 * array.nbytes, "Choosing the rank of this array", "Give a rank.")
        matrix = unfold(array, mode)
        if is_rough:
            right_vectors, values = self._by_gram(unfolding_gram(matrix, 1))
            return qr(matrix @ right_vectors)[0], values
        if matrix.shape[1] > len(matrix):
            matrix = triangle_of(matrix.T).T
        vectors, values, _ = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        return vectors, values / self.norm

    def _by_gram(self, gram: Array) -> tuple[Array, Array]:
        self.rounding = _GRAM_ROUNDING
        squares, vectors = leading_eigenpairs(gram, len(gram))
        return vectors, np.sqrt(squares.clip(0)) / self.norm

    def factors(self, rank: Sequence[int]) -> list[Array]:
        """So many leading vectors in each mode, and at least one."""
        return [vectors[:, : max(1, size)] for vectors, size in zip(self.vectors, rank)]

    def projected(self, factors: list[Array]) -> TuckerTensor:
        """The array's projection on some orthonormal factors."""
        return TuckerTensor(mode_products(self.array, [factor.T for factor in factors]), *factors)


def within_tolerance(array: Array, tolerance: float) -> TuckerTensor:
    """A tensor with few parameters whose relative error is at most `tolerance`.

    An HOSVD that gives each mode an equal share of the error is safe but wasteful. What it leaves
    of the allowed error is then spent on trimming its core.
    """
    spectra = Spectra(array, tolerance)
    tails = [np.cumsum(values[::-1] ** 2) for values in spectra.values]
    dropped = [tail[tail <= tolerance**2 / array.ndim] for tail in tails]
    factors = spectra.factors([len(whole) - len(part) for whole, part in zip(tails, dropped)])
    core = spectra.projected(factors).core
    squares = (core / spectra.norm) ** 2
    # The bound is loose, but the difference from the array's norm cancels for a small error.
    bound = sum(tail[-1] for tail in dropped if len(tail))
    spent = min(bound, 1 - squares.sum() + ROUNDING)
    rank = _trimmed_rank(squares, array.shape, tolerance**2 - spent)
    kept = [factor[:, :size] for factor, size in zip(factors, rank)]
    tensor = TuckerTensor(core[leading_block(rank)], *kept)
    return truncate(tensor, feasible_rank(rank, array.shape))


def _trimmed_rank(squares: Array, shape: Shape, spare: float) -> Shape:
    """Drop last slices of a core, those with the least squares per parameter first, within `spare`.

    The parameters that go with a slice are its own entries and one column of a factor.
    """
    while True:
        losses = [squares.take(-1, mode).sum() for mode in range(squares.ndim)]
        per_parameter = {
            mode: losses[mode] / (shape[mode] + prod(squares.shape) // rank)
            for mode, rank in enumerate(squares.shape)
            if rank > 1 and losses[mode] <= spare
        }
        if not per_parameter:
            return squares.shape
        mode = min(per_parameter, key=per_parameter.__getitem__)
        spare, squares = spare - losses[mode], np.delete(squares, -1, mode)


def with_zero_slices(tensor: TuckerTensor, places: Sequence[Array], shape: Shape) -> TuckerTensor:
    """The tensor of a larger shape that has this one's slices at `places`, and zeros elsewhere."""
    factors = [np.zeros(sizes) for sizes in zip(shape, tensor.rank)]
    for factor, at, rows in zip(factors, places, tensor.factors):
        factor[at] = rows
    return TuckerTensor(tensor.core, *factors)
