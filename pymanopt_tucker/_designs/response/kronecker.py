"""Systems of the form left·X·right + shift·X = B, with positive semidefinite matrices.

In the eigenvectors of `right`, each column of X has a system of its own, with a multiple of `left`.
"""

import numpy as np
from scipy.linalg import cho_solve, cholesky

from ..._support.arrays import EPSILON, Array
from ..jacobian import Operator


class KroneckerInverse:
    """Solves for a diagonal `right`, whose entries `scales` are at most 1.

    An eigendecomposition of `left` would cost ten Cholesky factorizations. So columns whose scales
    round to the same power of 4 share one, which is exact if their scales are equal, and otherwise
    changes their shift by at most a factor of 2.

    Attributes:
        groups: For each factorization, a mask of its columns and its upper triangle.
    """

    def __init__(self, left: Array, scales: Array, shift: float) -> None:
        self.scales = np.maximum(scales, EPSILON)
        largest = self.scales.max()
        levels = largest * 4 ** np.round(np.log2(self.scales / largest) / 2)
        self.groups = [
            (levels == level, shifted_cholesky(left, shift / level)) for level in np.unique(levels)
        ]

    def __call__(self, right_side: Array) -> Array:
        solution = np.empty(right_side.shape)
        for columns, triangle in self.groups:
            solution[:, columns] = solved(triangle, right_side[:, columns])
        return solution / self.scales


def complement_inverse(left: Array, right: Array, factor: Array, shift: float) -> Operator:
    """The solver for one factor's step: that for all X, less that among X = factor·M.

    A move within the factor's own span is the core's to make. `left` may be a vector, which stands
    for a diagonal matrix.
    """
    scales, rotation = np.linalg.eigh(right)
    if left.ndim == 1:
        values, vectors = weighted_eigenpairs(factor, left)
        factor = factor @ vectors
        whole, inside = (_diagonal_inverse(d, scales, shift) for d in (left, values))
    else:
        whole, inside = (
            KroneckerInverse(m, scales, shift) for m in (left, factor.T @ left @ factor)
        )

    def solve(right_side: Array) -> Array:
        rotated = right_side @ rotation
        return (whole(rotated) - factor @ inside(factor.T @ rotated)) @ rotation.T

    return solve


def weighted_eigenpairs(factor: Array, weights: Array) -> tuple[Array, Array]:
    """The eigenvalues and the eigenvectors of factorᵀ diag(weights) factor."""
    values, vectors = np.linalg.eigh(factor.T @ (weights[:, None] * factor))
    return values.clip(0), vectors


def shifted_cholesky(matrix: Array, shift: float) -> Array:
    """The upper triangle whose Gram matrix is matrix + shift·I."""
    shifted = matrix.copy()
    shifted[np.diag_indices_from(shifted)] += shift
    return cholesky(shifted.T, overwrite_a=True, check_finite=False)


def solved(triangle: Array, right_side: Array) -> Array:
    """The solution of a system, from the upper triangle of its Cholesky factorization."""
    return cho_solve((triangle, False), right_side, check_finite=False)


def _diagonal_inverse(left: Array, right: Array, shift: float) -> Operator:
    eigenvalues = np.outer(left, right) + shift
    return lambda right_side: right_side / eigenvalues
