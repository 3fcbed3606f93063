"""Leading singular vectors and eigenvectors."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._support.arrays import Array
from .algebra import generic_array, unfold

_LARGE = 2**17  # entries from which a Gram matrix is much cheaper than a QR factorization
_KRYLOV_DEPTH = 12
_OVERSAMPLING = 3


def leading_singular_vectors(tensor: Array, mode: int, count: int) -> Array:
    """The first `count` left singular vectors of an unfolding."""
    matrix = unfold(tensor, mode)
    wide = matrix.shape[1] > 2 * len(matrix)
    if wide and matrix.size > _LARGE:
        with np.errstate(all="ignore"):
            gram = matrix @ matrix.T
        if 1e-250 < gram.trace() < 1e250:
            values, vectors = np.linalg.eigh(gram)
            if values[-count] > 1e-6 * values[-1]:  # or squaring has cost too many digits
                return vectors[:, : -count - 1 : -1]
    if wide:
        matrix = np.linalg.qr(matrix.T, mode="r").T
    return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")[0][:, :count]


def leading_eigenvectors(multiply: Callable[[Array], Array], size: int, count: int) -> Array:
    """Approximate eigenvectors for the largest eigenvalues of a symmetric operator.

    This is block Lanczos with a fixed start. Unlike ARPACK it gives the same bits on every call,
    in any thread, and accepts a singular operator. It is exact for a small one.
    """
    width = count + _OVERSAMPLING
    if size <= width * _KRYLOV_DEPTH:
        return np.linalg.eigh(multiply(np.eye(size)))[1][:, : -count - 1 : -1]
    block = generic_array((size, width))
    basis = images = np.empty((size, 0))
    for _ in range(_KRYLOV_DEPTH):
        for _ in range(2):  # the second pass repairs what cancellation left of the first
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        basis = np.hstack([basis, block])
        block = multiply(block)
        images = np.hstack([images, block])
        values, vectors = np.linalg.eigh(basis.T @ images)
        values, vectors = values[: -count - 1 : -1], vectors[:, : -count - 1 : -1]
        residuals = np.linalg.norm(images @ vectors - basis @ (vectors * values), axis=0)
        if np.all(residuals <= 1e-2 * values):
            break
    return np.linalg.qr(basis @ vectors)[0]
