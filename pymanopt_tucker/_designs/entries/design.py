"""Tensor completion."""

from collections.abc import Sequence
from functools import cache, cached_property, partial
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._manifold.frame import Frame
from ..._support.arrays import Array, Shape
from ..._support.indices import index_columns
from ..._support.inputs import as_shape
from ..._support.threads import in_parallel
from ..._tensors.lapack import qr
from ..._tensors.tucker import TuckerTensor
from .. import separable
from ..base import Design, Pullback
from ..compilation import numba_enabled
from ..jacobian import Jacobian
from .jacobians import ArrayJacobian, ListJacobian, TreeJacobian, UnitVectors
from .spectral import array_subspace, balanced, leaf_subspace
from .tree import FibreTree

if TYPE_CHECKING:
    from .sweep import Layout, Sweep

# An array with at most this many entries per observed one is about as large as the data.
_MOST_ENTRIES_PER_OBSERVATION = 16
_SMALL_ARRAY = 2**20  # entries, up to which its Gram matrices cost less than sorting
# Where NumPy takes less than this for one product, a whole run takes less than compiling would.
_NANOSECONDS_WORTH_COMPILING = 1.5e6
# Pairs of entries per cell of a Gram matrix, below which the paper's start needs `balanced`.
_FEW_PAIRS = 4


class EntryDesign(Design):
    """Measures single entries.

    Args:
        indices: An `(n, d)` array of 0-based indices, in any order and with repeats allowed, or
            the tuple that `np.nonzero` returns.
        shape: The shape of the tensor.
    """

    _has_own_threads = True

    def __init__(self, indices: Any, shape: Any) -> None:
        self._columns = index_columns(indices, as_shape(shape))
        super().__init__(shape, self._columns.shape[1])
        self._slice_counts = [
            np.bincount(c, minlength=p) for c, p in zip(self._columns, self.shape)
        ]
        # Empty slices are left out, or entries in one corner would pass for a thin sample.
        self._gain = self.n_observations / prod(
            int(np.count_nonzero(c)) for c in self._slice_counts
        )
        self._unit_vectors = [UnitVectors(*mode) for mode in zip(self._columns, self.shape)]
        self._trees: dict[int, FibreTree] = {}
        self._layouts: dict[tuple[int, Shape], Layout] = {}

    def forward(self, tensor: Array) -> Array:
        return self._checked_tensor(tensor)[tuple(self._columns)]

    def adjoint(self, values: Array) -> Array:
        return self._adjoint_array(self._checked_values(values))

    def _adjoint_array(self, values: Array) -> Array:
        return np.bincount(self._positions, values, prod(self.shape)).reshape(self.shape)

    def _measure(self, tensor: TuckerTensor) -> Array:
        route = self._route(tensor.rank)
        if route is TreeJacobian:
            return self._main_tree.from_sorted(self._sweep(tensor).values())
        if route is ArrayJacobian:
            return tensor.to_dense().take(self._positions)
        return separable.measure(self._unit_vectors, tensor)

    def _pullback(self, values: Array) -> Pullback:
        in_order = cache(lambda: self._main_tree.to_sorted(values))
        through_array = cache(partial(super()._pullback, values))

        def pullback(tensor: TuckerTensor) -> list[Array]:
            route = self._route(tensor.rank)
            if route is TreeJacobian:
                return Frame(tensor).split(self._sweep(tensor).transpose(in_order()))
            if route is ArrayJacobian:
                return through_array()(tensor)
            return separable.partials(self._unit_vectors, values, tensor)

        return pullback

    def _linearize(self, frame: Frame) -> Jacobian:
        return self._route(frame.point.rank)(self, frame)

    def _route(self, rank: Shape) -> type[TreeJacobian | ArrayJacobian | ListJacobian]:
        """The cheapest way to the entries. No timing enters, so a run repeats bit for bit."""
        count, size = self.n_observations, prod(self.shape)
        by_list = count * (prod(rank) + 75)
        by_array = size * (min(rank) + 4) // 2
        if size > _MOST_ENTRIES_PER_OBSERVATION * count:
            by_array = by_list
        if min(by_list, by_array) >= _NANOSECONDS_WORTH_COMPILING and numba_enabled():
            return TreeJacobian
        return ArrayJacobian if by_array < by_list else ListJacobian

    def _spectral(self, values: Array, rank: Shape) -> TuckerTensor:
        is_thin = self.n_observations**2 < _FEW_PAIRS * max(self.shape) * prod(self.shape)
        entries, scales = balanced(self._columns, self.shape, values) if is_thin else (values, None)

        size, has_zeros = prod(self.shape), not values.all()
        is_small = size <= min(_SMALL_ARRAY, _MOST_ENTRIES_PER_OBSERVATION * self.n_observations)
        array = self._adjoint_array(entries) if is_small else None

        def subspace(mode: int) -> Array:
            counts = self._slice_counts[mode]
            if has_zeros:  # as where observations have no weight
                counts = np.bincount(self._columns[mode], values != 0, len(counts))
            occupied = counts > 0
            if array is not None and occupied.all() and len(occupied) ** 2 <= size:
                vectors = array_subspace(array, mode, rank[mode])
            else:
                vectors = leaf_subspace(self._tree(mode), entries, occupied, rank[mode])
            return vectors if scales is None else qr(scales[mode][:, None] * vectors)[0]

        modes = range(len(rank))
        large = self.n_observations >= 50_000
        factors = in_parallel(subspace, modes) if large else [subspace(mode) for mode in modes]
        return self._projected_adjoint(values, factors)

    def _slice_indices(self) -> Array:
        return self._columns

    @cached_property
    def _positions(self) -> Array:
        """Each entry's place in the flattened array."""
        return np.ravel_multi_index(tuple(self._columns), self.shape)

    def _tree(self, leaf_mode: int) -> FibreTree:
        if leaf_mode not in self._trees:
            self._trees[leaf_mode] = FibreTree(self._columns, self.shape, leaf_mode)
        return self._trees[leaf_mode]

    @property
    def _main_tree(self) -> FibreTree:
        """The tree along the longest mode, which has the fewest fibres."""
        return self._tree(max(range(len(self.shape)), key=lambda mode: (self.shape[mode], mode)))

    def _sweep(self, tensor: Sequence[Array], leaf_mode: int | None = None) -> "Sweep":
        from .sweep import Layout, Sweep  # imports Numba

        tree = self._main_tree if leaf_mode is None else self._tree(leaf_mode)
        key = tree.modes[-1], tensor[0].shape
        if (layout := self._layouts.get(key)) is None:
            layout = Layout(tree, self.shape, key[1])
            # A search tries many ranks. The store is replaced whole, so threads can share it.
            self._layouts = dict([*self._layouts.items()][-2 * len(self.shape) :]) | {key: layout}
        return Sweep(layout, tensor)
