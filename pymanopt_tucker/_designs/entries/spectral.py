"""The spectral start for completion (Xia, Yuan and Zhang, Annals of Statistics, 2021).

The observed values are put in an array of zeros. The factor of each mode holds the leading
eigenvectors of the Gram matrix of that mode's unfolding, with the diagonal deleted, because
sampling inflates the diagonal far more than the rest.

A thin sample is balanced first, which is this package's own addition.
"""

from collections.abc import Callable
from math import prod

import numpy as np
import scipy.sparse

from ..._support.arrays import Array, Shape, norm
from ..._support.fields import as_single, clipped, field_of, is_complex, squared, sums_at
from ..._support.indices import slice_sums
from ..._support.threads import chunks, in_parallel
from ..._tensors.lapack import qr
from ..._tensors.subspaces import leading_eigenvectors, unfolding_gram
from .entry_list import EntryList
from .tree import FibreTree

# Pairs of entries in one fibre, per cell of a Gram matrix, below which a sample counts as thin.
_FEW_PAIRS = 4
_LEAST_ENERGY = 0.1  # of the mean slice's; it is added to each, so that none is blown up
_CLIP = 2  # root mean squares, beyond which a balanced value is clipped

# These choose among ways to the same subspaces.
_SMALL_ARRAY = 2**20  # entries, up to which its Gram matrices cost less than sorting
_MOST_ENTRIES_PER_OBSERVATION = 16  # in such an array
_LEAST_FOR_THREADS = 50_000  # entries
_HUGE = 2**24  # entries, from which only one tree is held at a time
_MOST_CELLS_PER_ENTRY = 4  # in a Gram matrix that is formed
_BLAS_ADVANTAGE = 500  # products in the Gram matrix for the price of one entry in Lanczos
_LANCZOS_OVERHEAD = 7  # what Lanczos costs beyond the rank, in vectors
_MOST_PARTNERS = 4  # entries in the fibre of an average entry, up to which pairs are listed
_VALUES_PER_BLOCK = 2**19  # of the fibres that are made dense at once


def leading_subspaces(entries: EntryList, values: Array, rank: Shape) -> list[Array]:
    """For each mode, an orthonormal basis of the subspace that the values suggest.

    A small array is formed, and its Gram matrices come from BLAS. Otherwise the entries are sorted
    into a tree for each mode, whose fibres are the columns of that mode's unfolding.
    """
    shape, count, size = entries.shape, entries.count, prod(entries.shape)
    given, scales = values, None
    has_zeros = not given.all()  # as where observations have no weight
    if count**2 < _FEW_PAIRS * max(shape) * size:
        values, scales = _balanced(entries.columns, shape, values)
    is_small = size <= min(_SMALL_ARRAY, _MOST_ENTRIES_PER_OBSERVATION * count)
    array = entries.scattered(values) if is_small else None
    # The tree that the steps will walk comes last, as a huge list keeps only that one.
    modes = sorted(range(len(rank)), key=lambda mode: mode == entries.longest_mode)
    is_huge = count > _HUGE

    def subspace(mode: int) -> Array:
        counts = entries.slice_counts[mode]
        if has_zeros:
            counts = slice_sums(entries.columns[mode], shape[mode], given != 0)
        occupied = counts > 0
        if array is not None and occupied.all() and shape[mode] ** 2 <= size:
            gram = _without_diagonal(unfolding_gram(array, mode))
            vectors = leading_eigenvectors(gram.dot, len(gram), rank[mode])
        else:
            tree = entries.tree(mode, keep=not is_huge or mode == modes[-1])
            vectors = leaf_subspace(tree, values, occupied, rank[mode])
        return vectors if scales is None else qr(scales[mode][:, None] * vectors)[0]

    has_threads = count >= _LEAST_FOR_THREADS and not is_huge
    found = in_parallel(subspace, modes) if has_threads else list(map(subspace, modes))
    return [found[modes.index(mode)] for mode in range(len(rank))]


def _balanced(columns: Array, shape: Shape, values: Array) -> tuple[Array, list[Array]]:
    """The values with all slices brought to one size and the largest clipped, and those sizes.

    In a thin sample, the leading eigenvectors sit on a few large entries and miss the tensor.
    Scaling slices keeps the Tucker rank, and is undone by scaling the factors' rows back.
    """
    squares, scales = squared(values), []
    for column, size in zip(columns, shape):
        energies = slice_sums(column, size, squares)
        scales.append(np.sqrt(energies / (energies.mean() or 1) + _LEAST_ENERGY))
    result = np.empty_like(values) if is_complex(values) else squares  # whose memory is reused

    def divide(at: slice) -> None:
        result[at] = values[at] / prod(s.take(column[at]) for s, column in zip(scales, columns))

    in_parallel(divide, chunks(len(values)))
    # Among values that are mostly zero, the others are no outliers.
    limit = _CLIP * norm(result) / np.sqrt(np.count_nonzero(result) or 1)
    return clipped(result, limit), scales


def leaf_subspace(tree: FibreTree, values: Array, occupied: Array, count: int) -> Array:
    """The `count` leading eigenvectors for the mode at a tree's leaves.

    Only `occupied` slices take part, as the eigenvalue 0 of an empty one could beat a true one that
    deleting the diagonal has made negative.
    """
    leaves, size = tree.leaves, int(occupied.sum())
    if count <= size < len(occupied):
        # The entries of the other slices are zeros, so they may join any slice that is kept.
        leaves = (occupied.cumsum(dtype=leaves.dtype) - 1).clip(0).take(leaves)
    else:
        occupied, size = np.ones_like(occupied), len(occupied)
    multiply = _gram_operator(_matrix(tree.to_sorted(values), leaves, tree.starts, size), count)
    subspace: Array = np.zeros((len(occupied), count), field_of(values))
    subspace[occupied] = leading_eigenvectors(multiply, size, count)
    return subspace


def _gram_operator(fibres: scipy.sparse.csr_array, rank: int) -> Callable[[Array], Array]:
    """The product with the fibres' Gram matrix, whose diagonal is deleted.

    The matrix is formed if that is cheap and it is about as large as the data. Otherwise each
    product goes through the sparse fibres twice.
    """
    (count, size), lengths = fibres.shape, np.diff(fibres.indptr)
    if size**2 <= _MOST_CELLS_PER_ENTRY * fibres.nnz:
        if count * size**2 <= _BLAS_ADVANTAGE * (rank + _LANCZOS_OVERHEAD) * fibres.nnz:
            return _without_diagonal(_gram_by_blas(fibres)).dot
        lengths = lengths.astype(np.intp)
        if lengths @ lengths <= _MOST_PARTNERS * fibres.nnz:
            return _without_diagonal(_gram_by_pairs(fibres)).dot
    shared = fibres[np.flatnonzero(lengths > 1)]  # the rest reach the diagonal only
    shared.sum_duplicates()
    diagonal = np.bincount(shared.indices, squared(shared.data), size)[:, None]
    return lambda block: shared.T @ (shared @ block.conj()).conj() - diagonal * block


def _matrix(entries: Array, leaves: Array, starts: Array, size: int) -> scipy.sparse.csr_array:
    """The entries as a sparse matrix with one row per fibre."""
    return scipy.sparse.csr_array((entries, leaves, starts), shape=(len(starts) - 1, size))


def _gram_by_blas(fibres: scipy.sparse.csr_array) -> Array:
    """The Gram matrix, up to scale, from dense blocks of fibres. It suits full fibres.

    It is in single precision, which is far finer than the sampling's noise.
    """
    count, size = fibres.shape
    entries = as_single(fibres.data / (abs(fibres.data).max() or 1))
    gram, height = np.zeros((size, size), fibres.dtype), max(size, _VALUES_PER_BLOCK // size)
    for first in range(0, count, height):
        starts = fibres.indptr[first : first + height + 1]
        at = slice(starts[0], starts[-1])
        block = _matrix(entries[at], fibres.indices[at], starts - starts[0], size).toarray()
        gram += block.T @ block.conj()
    return gram


def _gram_by_pairs(fibres: scipy.sparse.csr_array) -> Array:
    """The Gram matrix, from every pair of entries that share a fibre. It suits short fibres.

    Neighbours are paired first, then entries that are two apart, and so on.
    """
    size, slices, values = fibres.shape[1], fibres.indices, fibres.data
    has_next = np.ones(fibres.nnz, bool)
    has_next[fibres.indptr[1:] - 1] = False
    first = second = np.flatnonzero(has_next)
    cells, products = [first[:0]], [values[:0]]
    while len(first):
        second = second + 1
        cells.append(slices.take(first).astype(np.intp) * size + slices.take(second))
        products.append(values.take(first) * values.take(second).conj())
        goes_on = np.flatnonzero(has_next.take(second))
        first, second = first.take(goes_on), second.take(goes_on)
    half = sums_at(np.concatenate(cells), np.concatenate(products), size**2).reshape(size, size)
    return half + half.conj().T


def _without_diagonal(gram: Array) -> Array:
    np.fill_diagonal(gram, 0)
    return gram
