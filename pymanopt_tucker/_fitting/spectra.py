"""The rank of a full array, from the singular values of its unfoldings."""

from collections.abc import Sequence
from math import prod

import numpy as np
import scipy.linalg

from .._support.arrays import Array, Shape, norm
from .._support.memory import require_memory
from .._tensors.algebra import leading_block, mode_products, unfold
from .._tensors.hosvd import truncate
from .._tensors.lapack import triangle_of
from .._tensors.ranks import degrees_of_freedom, feasible_rank
from .._tensors.subspaces import unfolding_gram
from .._tensors.tucker import TuckerTensor

_LARGE = 2**19  # entries
_GRAM_ROUNDING = 3e-7  # singular values below this share of the largest are lost in a Gram matrix
_ROUNDING = 1e-13
_MARGIN = 2  # noise levels by which a singular value must clear the largest that noise gives


def is_large_and_wide(array: Array, mode: int) -> bool:
    """Whether an unfolding is best known through its Gram matrix."""
    return array.size > max(_LARGE, array.shape[mode] ** 2)


class _Spectra:
    """Each unfolding's left singular vectors, and its singular values over the array's norm."""

    def __init__(self, array: Array, accuracy: float) -> None:
        self._array, self.norm = array, norm(array) or 1.0
        self.rounding = _ROUNDING
        self.vectors, self.values = zip(*(self._of(mode, accuracy) for mode in range(array.ndim)))

    def _of(self, mode: int, accuracy: float) -> tuple[Array, Array]:
        array = self._array
        if is_large_and_wide(array, mode) and accuracy > 10 * _GRAM_ROUNDING:
            self.rounding = _GRAM_ROUNDING
            squares, vectors = np.linalg.eigh(unfolding_gram(array, mode))
            return vectors[:, ::-1], np.sqrt(squares[::-1].clip(0)) / self.norm
        require_memory(3 * array.nbytes, "Choosing the rank of this array", "Give a rank.")
        matrix = unfold(array, mode)
        if matrix.shape[1] > len(matrix):
            matrix = triangle_of(matrix.T).T
        vectors, values, _ = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        return vectors, values / self.norm

    def factors(self, rank: Sequence[int]) -> list[Array]:
        return [vectors[:, : max(1, size)] for vectors, size in zip(self.vectors, rank)]


def within_tolerance(array: Array, tolerance: float) -> TuckerTensor:
    """A tensor with few parameters whose relative error is at most `tolerance`.

    An HOSVD that gives each mode an equal share of the error is safe but wasteful. The rest of
    the error is then spent on whichever last slice of the core holds least per parameter.
    """
    spectra = _Spectra(array, tolerance)
    tails = [(values[::-1] ** 2).cumsum() for values in spectra.values]
    dropped = [tail[tail <= tolerance**2 / array.ndim] for tail in tails]
    factors = spectra.factors([len(t) - len(d) for t, d in zip(tails, dropped)])
    core = _projected(array, factors).core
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


def denoised(array: Array) -> TuckerTensor:
    """The HOSVD at the rank that stands out from white noise of an unknown level."""
    spectra = _Spectra(array, accuracy=1.0)
    nonzero = [values[values > spectra.rounding * values[0]] for values in spectra.values]
    numerical = feasible_rank([len(values) for values in nonzero], array.shape)
    if degrees_of_freedom(array.shape, numerical) <= 0.75 * array.size or not len(nonzero[0]):
        return _projected(array, spectra.factors(numerical))  # there is no noise
    lengths = [max(size, array.size // size) for size in array.shape]
    noise = min(map(_noise_level, nonzero, lengths))
    edges = [noise * (_MARGIN + size**0.5 + (array.size / size) ** 0.5) for size in array.shape]
    clear = spectra.factors([np.sum(values > edge) for values, edge in zip(nonzero, edges)])
    # Projected on the other modes, an unfolding is narrower, and its noise stands lower.
    factors = [_above_noise(array, clear, mode, noise * spectra.norm) for mode in range(array.ndim)]
    tensor = _projected(array, factors)
    return truncate(tensor, feasible_rank(tensor.rank, array.shape))


def _projected(array: Array, factors: list[Array]) -> TuckerTensor:
    return TuckerTensor(mode_products(array, [factor.T for factor in factors]), *factors)


def _above_noise(array: Array, factors: list[Array], mode: int, noise: float) -> Array:
    """One mode's singular vectors that are worth keeping, given the other modes' factors."""
    matrix = unfold(mode_products(array, [factor.T for factor in factors], skip=mode), mode)
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, : max(1, np.sum(values > noise * _hard_threshold(*matrix.shape)))]


def _hard_threshold(rows: int, columns: int) -> float:
    """The best cut for singular values under unit noise (Gavish and Donoho, 2014, Theorem 1)."""
    aspect = min(rows, columns) / max(rows, columns)
    square = 2 * (aspect + 1) + 8 * aspect / (aspect + 1 + (aspect**2 + 14 * aspect + 1) ** 0.5)
    return (square * max(rows, columns)) ** 0.5


def _noise_level(values: Array, length: int) -> float:
    """Match a low quantile of the singular values to that of the Marchenko-Pastur law.

    Gavish and Donoho take the median. The lower quartile allows ranks above half the size.
    """
    root = (len(values) / length) ** 0.5
    angles = (np.arange(1000) + 0.5) * np.pi / 1000
    squares = 1 + root**2 - 2 * root * np.cos(angles)
    mass = (np.sin(angles) ** 2 / squares).cumsum()
    place = len(values) // 4
    expected = np.interp((place + 0.5) / len(values), mass / mass[-1], squares)
    return float(values[-1 - place] / (length * expected) ** 0.5)
