"""Leading subspaces: of an array's unfolding, of a Hermitian matrix, and of an operator."""

from collections.abc import Callable
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._support.arrays import Array
from .._support.memory import require_memory
from .._support.threads import even_slices, parallel_sum
from .algebra import generic_array, unfold
from .lapack import left_svd, qr, triangle_of

# Singular values below these shares of the largest are lost in an SVD, and in a Gram matrix.
SVD_ROUNDING = 1e-13
_GRAM_ROUNDING = 3e-7
_GRAM_RESOLUTION = 10 * _GRAM_ROUNDING  # the smallest share that a Gram matrix is trusted to find
_ACCURATE_SHARE = 1e-3  # below it, squaring costs a singular vector too many digits
_LARGE = 2**14  # entries from which a Gram matrix is much cheaper than a QR factorization
_SAFE_TRACES = 1e-250, 1e250  # between these, a Gram matrix has lost nothing to the range
_ROWS_PER_EIGENPAIR = 16  # from which it is faster to find only the pairs that are wanted
_ENTRIES_PER_CHUNK = 2**20
_KRYLOV_DEPTH = 12  # blocks
_OVERSAMPLING = 3  # vectors in a block, beyond those that are wanted
_KRYLOV_TOLERANCE = 1e-2  # of each eigenvalue, for its residual: enough for a start


class Subspace(NamedTuple):
    """The leading part of the SVD of an unfolding, without its right singular vectors.

    Attributes:
        vectors: The left singular vectors, as columns.
        values: The singular values, falling.
        rounding: The share of the largest value below which the others are not to be trusted.
    """

    vectors: Array
    values: Array
    rounding: float


def leading_subspace(
    array: Array, mode: int, count: int | None = None, *, resolution: float | None = None
) -> Subspace:
    """Return the leading singular vectors and values of an unfolding.

    Those of a large one come from its Gram matrix, which is several times as fast, if that is
    accurate enough. Otherwise a wide unfolding is reduced to a triangle by QR, and the SVD is that
    of the triangle.

    Args:
        array: A finite array.
        mode: The mode whose fibres are the columns of the unfolding.
        count: How many are wanted, by default all.
        resolution: The smallest singular value that matters, as a share of the largest. By default
            each of the vectors must be accurate nearly to rounding.
    """
    is_tall = array.size < array.shape[mode] ** 2
    gram_resolves = resolution is None or resolution > _GRAM_RESOLUTION
    if count is None and (is_tall or not gram_resolves):
        require_memory(3 * array.nbytes, "Choosing the rank of this array", "Give a rank.")
    if array.size > _LARGE and gram_resolves:
        found = _from_gram_matrix(array, mode, count, is_tall)
        if found and (resolution or found.values[-1] > _ACCURATE_SHARE * found.values[0]):
            return found
    matrix = unfold(array, mode)
    if matrix.shape[1] > 2 * len(matrix):
        matrix = triangle_of(matrix.T).T
    vectors, values = left_svd(matrix)
    return Subspace(vectors[:, :count], values[:count], SVD_ROUNDING)


def _from_gram_matrix(array: Array, mode: int, count: int | None, is_tall: bool) -> Subspace | None:
    """Return the subspace from the smaller Gram matrix, which for a tall unfolding is the columns'.

    There is none if that matrix has too few eigenvectors, or is beyond the range of doubles.
    """
    tall = unfold(array, mode) if is_tall else None
    gram = unfolding_gram(array, mode) if tall is None else unfolding_gram(tall, 1)
    count = count or len(gram)
    if count > len(gram) or not _SAFE_TRACES[0] < gram.trace().real < _SAFE_TRACES[1]:
        return None
    squares, vectors = leading_eigenpairs(gram, count)
    if tall is not None:
        vectors = qr(tall @ vectors.conj())[0]
    return Subspace(vectors, np.sqrt(squares.clip(0)), _GRAM_ROUNDING)


def unfolding_gram(tensor: Array, mode: int) -> Array:
    """The Gram matrix of an unfolding's rows, a few columns at a time. It may overflow."""
    size = tensor.shape[mode]
    stack = tensor.reshape(prod(tensor.shape[:mode]), size, -1)
    chunks = tensor.size // max(_ENTRIES_PER_CHUNK, 2 * size**2)
    cuts = product(
        even_slices(len(stack), chunks), even_slices(stack.shape[2], chunks // len(stack))
    )

    def term(cut: tuple[slice, slice]) -> Array:
        columns = unfold(stack[cut[0], :, cut[1]], 1)
        with np.errstate(all="ignore"):
            return columns @ columns.conj().T

    with np.errstate(all="ignore"):
        return parallel_sum(term, list(cuts))


def leading_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a Hermitian matrix, falling, and their eigenvectors."""
    size = len(matrix)
    if size >= _ROWS_PER_EIGENPAIR * count:
        values, vectors = scipy.linalg.eigh(matrix, subset_by_index=(size - count, size - 1))
    else:
        values, vectors = np.linalg.eigh(matrix)
    return values[: -count - 1 : -1], vectors[:, : -count - 1 : -1]


def leading_eigenvectors(multiply: Callable[[Array], Array], size: int, count: int) -> Array:
    """Approximate eigenvectors for the largest eigenvalues of a Hermitian operator.

    This is block Lanczos with full reorthogonalization (Golub and Underwood, 1977), from a fixed
    start. Unlike ARPACK it gives the same bits on every call, in any thread, and accepts a singular
    operator. It is exact for a small one.
    """
    width = count + _OVERSAMPLING
    if size <= width * _KRYLOV_DEPTH:
        return leading_eigenpairs(multiply(np.eye(size)), count)[1]
    block = generic_array((size, width))
    basis = images = np.empty((size, 0))
    for _ in range(_KRYLOV_DEPTH):
        for _ in range(2):  # the second pass repairs what cancellation left of the first
            block = qr(block - basis @ (basis.conj().T @ block))[0]
        basis = np.hstack([basis, block])
        block = multiply(block)
        images = np.hstack([images, block])
        values, vectors = leading_eigenpairs(basis.conj().T @ images, count)
        residuals = np.linalg.norm(images @ vectors - basis @ (vectors * values), axis=0)
        if np.all(residuals <= _KRYLOV_TOLERANCE * values):
            break
    return qr(basis @ vectors)[0]
