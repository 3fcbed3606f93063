"""The normal equations of a sparse Jacobian, and their inverse as a preconditioner.

JᵀJ is factored by SuperLU, in an order of minimum degree. Conjugate gradients then need one
iteration, or a few where the matrix is nearly singular.

On a graph whose edges join nodes at random, the factor is dense in any order. But such a graph is
well connected, so conjugate gradients are quick with the diagonal alone. The envelope of JᵀJ tells
the two kinds apart (George and Liu, "Computer Solution of Large Sparse Positive Definite Systems").
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .._designs.jacobian import Operator
from .._manifolds.sparse_basis import SparseBasis
from .._support.arrays import Array

# This share of the diagonal is added to it, so that a singular matrix has a factor too. Woodbury's
# formula subtracts terms of the size of its inverse, and needs the larger share.
_SHIFT, _BORDERED_SHIFT = 1e-14, 1e-10
_DENSE_ROW = 10  # a row is dense if it alone would give JᵀJ this many times the entries of J
_CHEAP_FACTOR = 2000  # operations for each entry of J, about as long as a hard iterative solve


class SparseNormal:
    """The operator H = JᵀJ on a tangent space. Its methods take and give the frame's coordinates.

    Args:
        jacobian: J, with a column for each entry of the point.
        basis: A basis of the tangent space.
    """

    def __init__(self, jacobian: sparse.csr_array, basis: SparseBasis) -> None:
        self.basis, self._root = basis, jacobian @ basis.rates
        self._squared_basis = basis.coordinates.power(2)
        self._diagonal = np.bincount(self._root.indices, self._root.data**2, self._root.shape[1])
        counts = np.diff(self._root.indptr).astype(float)
        self._is_dense = counts**2 > _DENSE_ROW * self._root.nnz

    @cached_property
    def diagonal(self) -> Array:
        """The curvature of each coordinate. On a flat manifold, it is the diagonal of H."""
        return self._squared_basis @ self._diagonal

    @cached_property
    def is_cheap_to_factor(self) -> bool:
        """Whether a bound on the work is low: that of a factor which fills the whole envelope."""
        gram, size = self._gram, len(self._diagonal)
        places = np.empty(size, int)
        places[reverse_cuthill_mckee(gram, symmetric_mode=True)] = np.arange(size)
        has_entries = np.diff(gram.indptr) > 0
        firsts = places.copy()
        firsts[has_entries] = np.minimum.reduceat(
            places[gram.indices], gram.indptr[:-1][has_entries]
        )
        heights = np.cumsum(np.bincount(firsts, minlength=size) - 1.0)
        return bool(heights @ heights <= _CHEAP_FACTOR * self._root.nnz)

    def diagonal_inverse(self, damping: Array) -> Operator:
        """Return the inverse of the diagonal of H + diag(damping)."""
        vectors = self.basis.coordinates
        diagonal = self._diagonal + self._added(damping, _SHIFT)
        return lambda residual: vectors @ (residual @ vectors / diagonal)

    def inverse(self, damping: Array) -> Operator:
        """Return the inverse of H + diag(damping), for a vector or for the columns of a matrix.

        The dense rows of J and the normals of the manifold would fill the factor. They form a
        border, which Woodbury's formula takes in. A normal is like a row of infinite weight.
        """
        vectors, normals = self.basis.coordinates, self.basis.normals
        dense_count = np.count_nonzero(self._is_dense)
        has_border = dense_count + normals.shape[0] > 0
        added = self._added(damping, _BORDERED_SHIFT if has_border else _SHIFT)
        factor = splu(
            (self._gram + sparse.diags_array(added)).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            relax=1,  # SuperLU's defaults for these two suit denser factors, and take twice as long
            panel_size=4,
            options={"SymmetricMode": True},
        )
        if not has_border:
            return lambda residual: vectors @ factor.solve(vectors.T @ residual)
        border = sparse.vstack([self._root[self._is_dense], normals]).toarray()
        images = factor.solve(border.T)
        corner = lu_factor(border @ images + np.diag(np.arange(len(border)) < dense_count))

        def solve(residual: Array) -> Array:
            free = factor.solve(vectors.T @ residual)
            return vectors @ (free - images @ lu_solve(corner, border @ free))

        return solve

    @cached_property
    def _gram(self) -> sparse.csc_array:
        """JᵀJ in the basis, without the dense rows of J."""
        rows = self._root[~self._is_dense] if self._is_dense.any() else self._root
        return rows.T @ rows

    def _added(self, damping: Array, shift: float) -> Array:
        """Return the damping in the basis, and a shift that leaves no zero on the diagonal."""
        unseen = self._diagonal.max() or 1.0
        shifts = np.where(self._diagonal > 0, shift * self._diagonal, unseen)
        return damping @ self._squared_basis + shifts
