"""The start for completion (Xia, Yuan and Zhang, 2021)."""

import numpy as np
import scipy.sparse

from ..._support.arrays import Array
from ..._tensors.subspaces import leading_eigenvectors
from .tree import FibreTree


def leaf_subspace(tree: FibreTree, values: Array, size: int, count: int) -> Array:
    """Leading eigenvectors of an unfolding's Gram matrix, with the diagonal deleted.

    Sampling inflates the diagonal far more than the rest. The occupied columns of the unfolding
    are the tree's fibres, and only those with two entries or more reach the off-diagonal.
    """
    lengths = np.diff(tree.starts)
    shared = np.flatnonzero(np.repeat(lengths > 1, lengths))
    starts = np.concatenate([[0], lengths[lengths > 1].cumsum()])
    fibres = scipy.sparse.csr_array(
        (values.take(tree.order.take(shared)), tree.leaves.take(shared), starts),
        shape=(len(starts) - 1, size),
    )
    fibres.sum_duplicates()
    diagonal = np.bincount(fibres.indices, fibres.data**2, size)[:, None]
    if size**2 <= 4 * len(values):  # the Gram matrix is then no larger than the data
        gram = _dense_gram(fibres)
        return leading_eigenvectors(lambda block: gram @ block - diagonal * block, size, count)
    return leading_eigenvectors(
        lambda block: fibres.T @ (fibres @ block) - diagonal * block, size, count
    )


def _dense_gram(fibres: scipy.sparse.csr_array) -> Array:
    count, size = fibres.shape
    if 16 * fibres.nnz < count * size:
        return (fibres.T @ fibres).toarray()
    gram, height = np.zeros((size, size)), max(size, 2**18 // size)
    for start in range(0, count, height):
        block = fibres[start : start + height].toarray()
        gram += block.T @ block
    return gram
