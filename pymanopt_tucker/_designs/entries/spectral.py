"""The start for completion (Xia, Yuan and Zhang, 2021)."""

import numpy as np
import scipy.sparse

from ..._support.arrays import Array
from ..._tensors.subspaces import leading_eigenvectors
from .tree import FibreTree

_BLAS_ADVANTAGE = 500  # products in the Gram matrix for the price of one entry in Lanczos


def leaf_subspace(tree: FibreTree, values: Array, size: int, count: int) -> Array:
    """Leading eigenvectors of an unfolding's Gram matrix, with the diagonal deleted.

    Sampling inflates the diagonal far more than the rest. The occupied columns of the unfolding
    are the tree's fibres, and only those with two entries or more reach the off-diagonal.
    """
    lengths = np.diff(tree.starts)
    entries, leaves, starts = tree.to_sorted(values), tree.leaves, tree.starts
    fits = size**2 <= 4 * len(values)  # the Gram matrix is no larger than the data
    if fits and len(lengths) * size**2 <= _BLAS_ADVANTAGE * (count + 7) * len(values):
        gram = _off_diagonal_gram(_matrix(entries, leaves, starts, size))
        return leading_eigenvectors(gram.dot, size, count)

    shared = np.flatnonzero(np.repeat(lengths > 1, lengths))
    starts = np.concatenate([[0], lengths[lengths > 1].cumsum()])
    fibres = _matrix(entries.take(shared), leaves.take(shared), starts, size)
    fibres.sum_duplicates()
    diagonal = np.bincount(fibres.indices, fibres.data**2, size)[:, None]
    return leading_eigenvectors(lambda v: fibres.T @ (fibres @ v) - diagonal * v, size, count)


def _matrix(entries: Array, leaves: Array, starts: Array, size: int) -> scipy.sparse.csr_array:
    """One row per fibre."""
    narrow = starts.astype(leaves.dtype) if len(entries) < 2**31 else starts
    return scipy.sparse.csr_array((entries, leaves, narrow), shape=(len(starts) - 1, size))


def _off_diagonal_gram(fibres: scipy.sparse.csr_array) -> Array:
    """Up to scale, by BLAS in single precision, which is far finer than the sampling's noise."""
    count, size = fibres.shape
    entries = (fibres.data / (abs(fibres.data).max() or 1)).astype(np.float32)
    gram, height = np.zeros((size, size)), max(size, 2**19 // size)
    for first in range(0, count, height):
        starts = fibres.indptr[first : first + height + 1]
        at = slice(starts[0], starts[-1])
        block = _matrix(entries[at], fibres.indices[at], starts - starts[0], size).toarray()
        gram += block.T @ block
    np.fill_diagonal(gram, 0)
    return gram
