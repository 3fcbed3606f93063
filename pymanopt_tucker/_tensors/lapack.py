"""QR and SVD straight from LAPACK.

A step makes a dozen of these on tiny matrices, where NumPy's wrappers take longer than the work.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dgeqrf, dgesvd, dorgqr

from .._support.arrays import Array

_BLOCK = 32  # columns of workspace, with which LAPACK works in blocks


def qr(matrix: Array) -> tuple[Array, Array]:
    """Householder's thin QR factorization, whose Q is orthonormal at any rank."""
    width = min(matrix.shape)
    packed, scales, *_ = dgeqrf(matrix, _BLOCK * matrix.shape[1])
    triangle = packed[:width] * _upper(width, matrix.shape[1])
    return dorgqr(packed[:, :width], scales, _BLOCK * width, True)[0], triangle


def triangle_of(matrix: Array) -> Array:
    """The R of `qr`."""
    width = min(matrix.shape)
    return dgeqrf(matrix, _BLOCK * matrix.shape[1])[0][:width] * _upper(width, matrix.shape[1])


def left_svd(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values of the thin SVD."""
    vectors, values, _, failed = dgesvd(
        matrix, full_matrices=False, lwork=_BLOCK * sum(matrix.shape)
    )
    if failed or not np.isfinite(values[0]):
        raise np.linalg.LinAlgError("The SVD met values that are NaN or infinite.")
    return vectors, values


@lru_cache(maxsize=64)
def _upper(rows: int, columns: int) -> Array:
    """The mask of an upper triangle. Multiplying by it is faster than `np.triu`."""
    return np.tri(columns, rows, dtype=bool).T
