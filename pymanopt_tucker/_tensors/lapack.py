"""QR and SVD straight from LAPACK.

A step makes a dozen of these on tiny matrices, where NumPy's wrappers take longer than the work.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._support.arrays import Array

_BLOCK = 32  # columns of workspace, with which LAPACK works in blocks


class _Routines(NamedTuple):
    """LAPACK's routines for one field."""

    factor: Callable[..., tuple[Array, ...]]
    basis: Callable[..., tuple[Array, ...]]
    svd: Callable[..., tuple[Array, ...]]
    invert: Callable[..., tuple[Array, ...]]


_REAL = _Routines(lapack.dgeqrf, lapack.dorgqr, lapack.dgesvd, lapack.dtrtri)
_COMPLEX = _Routines(lapack.zgeqrf, lapack.zungqr, lapack.zgesvd, lapack.ztrtri)


def _routines(matrix: Array) -> _Routines:
    return _COMPLEX if matrix.dtype.kind == "c" else _REAL


def qr(matrix: Array) -> tuple[Array, Array]:
    """Householder's thin QR factorization, whose Q is orthonormal at any rank."""
    width = min(matrix.shape)
    routines = _routines(matrix)
    packed, scales, *_ = routines.factor(matrix, _BLOCK * matrix.shape[1])
    triangle = packed[:width] * _upper(width, matrix.shape[1])
    return routines.basis(packed[:, :width], scales, _BLOCK * width, True)[0], triangle


def triangle_of(matrix: Array) -> Array:
    """The R of `qr`."""
    width = min(matrix.shape)
    packed, *_ = _routines(matrix).factor(matrix, _BLOCK * matrix.shape[1])
    return packed[:width] * _upper(width, matrix.shape[1])


def inverse_triangle(triangle: Array) -> Array:
    """The inverse of an upper triangular matrix."""
    return _routines(triangle).invert(triangle)[0]


def left_svd(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values of the thin SVD."""
    vectors, values, _, failed = _routines(matrix).svd(
        matrix, full_matrices=False, lwork=_BLOCK * sum(matrix.shape)
    )
    if failed or not np.isfinite(values[0]):
        raise np.linalg.LinAlgError("The SVD met values that are NaN or infinite.")
    return vectors, values


@lru_cache(maxsize=64)
def _upper(rows: int, columns: int) -> Array:
    """The mask of an upper triangle. Multiplying by it is faster than `np.triu`."""
    return np.tri(columns, rows, dtype=bool).T
