"""The slices that a core and the other modes' factors can form, as a linear space."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ..._support.arrays import Array
from ..._support.threads import even_slices
from ..._tensors.algebra import fold, khatri_rao, mode_products, unfold
from ..._tensors.lapack import qr
from ..._tensors.tucker import TuckerTensor

_ROUNDING = 1e-13  # a singular value, relative to the largest
VALUES_PER_CHUNK = 2**21
# The basis is tabulated at all entries if a slice has at most this many for each one that is asked
# for, and if the table is not too large.
_ENTRIES_PER_REQUEST = 4
_LARGEST_TABLE = 2**25


class SliceBasis:
    """An orthonormal basis of the slices, in which a regression is as well conditioned as can be.

    Args:
        tensor: The fitted tensor. Its factors need not be orthonormal.
        mode: The mode that is sliced.
        count: The number of entries that will be asked for.

    Attributes:
        size: The number of entries of a slice.
        to_coordinates: Takes a row of the mode's factor to its slice's coordinates.
        to_rows: Takes coordinates to the shortest such row.
    """

    def __init__(self, tensor: TuckerTensor, mode: int, count: int) -> None:
        factors = [np.eye(u.shape[1]) if k == mode else u for k, u in enumerate(tensor.factors)]
        bases, triangles = zip(*map(qr, factors))
        core = mode_products(tensor.core, triangles, skip=mode)
        left, values, right = np.linalg.svd(unfold(core, mode), full_matrices=False)
        width = max(1, int(np.sum(values > _ROUNDING * values[0])))
        left, values, self._core = left[:, :width], values[:width], right[:width]
        self.to_coordinates = left * values
        self.to_rows = (left / np.where(values, values, np.inf)).T

        self._mode, self._bases = mode, [*bases[:mode], *bases[mode + 1 :]]
        self._shape = tuple(len(basis) for basis in self._bases)
        self.size, self._table = prod(self._shape), None
        if self.size <= _ENTRIES_PER_REQUEST * count and self.size * width <= _LARGEST_TABLE:
            core = fold(self._core, mode, (*core.shape[:mode], width, *core.shape[mode + 1 :]))
            self._table = unfold(mode_products(core, bases, skip=mode), mode).T.copy()

    def at(self, indices: Sequence[Array]) -> Array:
        """The basis at some entries, given by their indices in all modes: one row each."""
        columns = [*indices[: self._mode], *indices[self._mode + 1 :]]
        if self._table is not None:
            return self._table[np.ravel_multi_index(tuple(columns), self._shape)]

        def of_chunk(at: slice) -> Array:
            rows = [basis[column[at]].T for basis, column in zip(self._bases, columns)]
            return (self._core @ khatri_rao(rows)).T

        count = len(columns[0])
        chunks = even_slices(count, count * self._core.shape[1] // VALUES_PER_CHUNK)
        return np.concatenate([of_chunk(at) for at in chunks])
