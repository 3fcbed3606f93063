"""Leading singular vectors and eigenvectors."""

from collections.abc import Callable
from itertools import product
from math import prod

import numpy as np

from .._support.arrays import Array
from .._support.threads import even_slices, parallel_sum
from .algebra import generic_array, unfold
from .lapack import left_singular_vectors, qr, triangle_of

_LARGE = 2**14  # entries from which a Gram matrix is much cheaper than a QR factorization
_SAFE_TRACES = 1e-250, 1e250  # between these, a Gram matrix has lost nothing to the range
_LEAST_EIGENVALUE = 1e-6  # of the largest; below it, squaring has cost too many digits
_ENTRIES_PER_CHUNK = 2**20
_KRYLOV_DEPTH = 12  # blocks
_OVERSAMPLING = 3  # vectors in a block, beyond those that are wanted
_KRYLOV_TOLERANCE = 1e-2  # of each eigenvalue, for its residual: enough for a start


def leading_singular_vectors(tensor: Array, mode: int, count: int) -> Array:
    """The first `count` left singular vectors of an unfolding.

    Those of a large one come from its Gram matrix, if that is accurate enough. Otherwise a wide
    unfolding is reduced to a triangle by QR, and the SVD is that of the triangle.
    """
    if tensor.size > _LARGE:
        vectors = _from_gram_matrix(tensor, mode, count)
        if vectors is not None:
            return vectors
    matrix = unfold(tensor, mode)
    if matrix.shape[1] > 2 * len(matrix):
        matrix = triangle_of(matrix.T).T
    return left_singular_vectors(matrix)[:, :count]


def _from_gram_matrix(tensor: Array, mode: int, count: int) -> Array | None:
    """The vectors from the smaller Gram matrix, of rows or of columns, or `None` if inaccurate."""
    tall = unfold(tensor, mode) if tensor.size < tensor.shape[mode] ** 2 else None
    gram = unfolding_gram(tensor, mode) if tall is None else unfolding_gram(tall, 1)
    if count > len(gram) or not _SAFE_TRACES[0] < gram.trace() < _SAFE_TRACES[1]:
        return None
    values, vectors = leading_eigenpairs(gram, count)
    if values[-1] <= _LEAST_EIGENVALUE * values[0]:
        return None
    return vectors if tall is None else qr(tall @ vectors)[0]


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
            return columns @ columns.T

    with np.errstate(all="ignore"):
        return parallel_sum(term, list(cuts))


def leading_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a symmetric matrix, falling, and their eigenvectors."""
    values, vectors = np.linalg.eigh(matrix)
    return values[: -count - 1 : -1], vectors[:, : -count - 1 : -1]


def leading_eigenvectors(multiply: Callable[[Array], Array], size: int, count: int) -> Array:
    """Approximate eigenvectors for the largest eigenvalues of a symmetric operator.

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
            block = qr(block - basis @ (basis.T @ block))[0]
        basis = np.hstack([basis, block])
        block = multiply(block)
        images = np.hstack([images, block])
        values, vectors = leading_eigenpairs(basis.T @ images, count)
        residuals = np.linalg.norm(images @ vectors - basis @ (vectors * values), axis=0)
        if np.all(residuals <= _KRYLOV_TOLERANCE * values):
            break
    return qr(basis @ vectors)[0]
