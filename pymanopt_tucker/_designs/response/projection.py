"""Stacks of arrays, as the factors of a Tucker tensor see them."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from math import prod

import numpy as np

from ..._support.arrays import Array
from ..._tensors.algebra import mode_product
from ..._tensors.sketches import columns_of


class Projection:
    """Takes each array A of a stack to the *parts* that a tangent space sees of it.

    With R = Π r_k, the first part is A ×₁ U₁ᵀ … ×_d U_dᵀ, as R numbers. Each of `modes` adds a
    *side*: the same product without mode k, unfolded to p_k × R / r_k. The inner product of A with
    any tangent vector depends on these alone.

    Args:
        factors: The matrices U_k.
        modes: Those whose factors move, in order.

    Attributes:
        width: R.
        size: The number of values in all the parts of one array.
    """

    def __init__(self, factors: Sequence[Array], modes: Iterable[int]) -> None:
        self.factors, self.modes = list(factors), list(modes)
        self.shape = tuple(len(factor) for factor in factors)
        self.rank = tuple(factor.shape[1] for factor in factors)
        self.width = prod(self.rank)
        self._side_shapes = [(self.shape[k], self.width // self.rank[k]) for k in self.modes]
        self._ends = list(accumulate(map(prod, self._side_shapes), initial=self.width))
        self.size, self.dtype = self._ends[-1], np.dtype(float)

    def parts(self, arrays: Array) -> list[Array]:
        """The parts of stacked arrays, which may be flat."""
        arrays, sides = arrays.reshape(-1, *self.shape), []
        transposes = [factor.T for factor in self.factors]
        for mode, transpose in enumerate(transposes):
            if mode in self.modes:
                sides.append(unfold_each(_later_products(arrays, transposes, mode), mode))
            arrays = mode_product(arrays, transpose, mode + 1)
        return [arrays.reshape(-1, self.width), *sides]

    def expand(self, parts: Sequence[Array]) -> Array:
        """The adjoint of `parts`, as flat rows. Sides that are left out are zero."""
        arrays, sides = parts[0].reshape(-1, *self.rank), dict(zip(self.modes, parts[1:]))
        for mode, factor in reversed(list(enumerate(self.factors))):
            arrays = mode_product(arrays, factor, mode + 1)
            if mode in sides:
                arrays += _later_products(self.folded(sides[mode], mode), self.factors, mode)
        return arrays.reshape(len(arrays), -1)

    def unfolded(self, cores: Array, mode: int) -> Array:
        """Flat rows of R numbers, each as the unfolding of a core."""
        return unfold_each(cores.reshape(-1, *self.rank), mode)

    def folded(self, sides: Array, mode: int) -> Array:
        """The inverse of `unfold_each`, for arrays that have the rank's size in the other modes."""
        others = self.rank[:mode] + self.rank[mode + 1 :]
        return np.moveaxis(sides.reshape(*sides.shape[:2], *others), 1, mode + 1)

    def joined(self, parts: Sequence[Array]) -> Array:
        """The parts side by side, in rows of `size` numbers. Sides that are left out are zero."""
        rows = np.zeros((len(parts[0]), self.size))
        for view, part in zip(self.split(rows), parts):
            view[...] = part
        return rows

    def split(self, rows: Array) -> list[Array]:
        """The inverse of `joined`, as views."""
        first, *sides = np.split(rows, self._ends[:-1], axis=1)
        return [first, *(side.reshape(-1, *shape) for side, shape in zip(sides, self._side_shapes))]

    def __call__(self, arrays: Array) -> Array:
        return self.joined(self.parts(arrays))

    def restricted(self, slices: Sequence[slice]) -> tuple["Projection", list[range]]:
        """The projection of some entries of an array, and the columns to which those contribute."""
        widths = {mode: self.width // self.rank[mode] for mode in self.modes}
        factors = [factor[rows] for factor, rows in zip(self.factors, slices)]
        return Projection(factors, self.modes), columns_of(slices, self.factors, widths)


def unfold_each(arrays: Array, mode: int) -> Array:
    """The unfolding of each of the stacked arrays."""
    return np.moveaxis(arrays, mode + 1, 1).reshape(len(arrays), arrays.shape[mode + 1], -1)


def summed_products(left: Array, right: Array) -> Array:
    """Σᵢ leftᵢ rightᵢᵀ, over two stacks of matrices."""
    return np.tensordot(left, right, ([0, 2], [0, 2]))


def sketches(sides: Sequence[Array], duals: Sequence[Array]) -> Array:
    """Each sample's scores, differentiated in the covariates' factors: samples × S × Σ p_k r_k."""
    count, scores = len(sides[0]), len(duals[0])
    products = [np.tensordot(side, dual, (2, 2)).swapaxes(1, 2) for side, dual in zip(sides, duals)]
    return np.concatenate([product.reshape(count, scores, -1) for product in products], axis=2)


def _later_products(arrays: Array, matrices: Sequence[Array], mode: int) -> Array:
    """The stacked arrays times the matrices of all the modes after `mode`."""
    for later in range(mode + 1, len(matrices)):
        arrays = mode_product(arrays, matrices[later], later + 1)
    return arrays
