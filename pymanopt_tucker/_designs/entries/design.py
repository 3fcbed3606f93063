"""Tensor completion."""

from collections.abc import Sequence
from functools import cached_property, partial
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._manifold.frame import Frame
from ..._support.arrays import Array, Shape
from ..._support.indices import index_columns
from ..._support.inputs import as_shape
from ..._support.threads import in_parallel
from ..._tensors.tucker import TuckerTensor
from .. import separable
from ..base import Design, Pullback
from ..compilation import numba_enabled
from ..jacobian import Jacobian
from .jacobians import NumpyJacobian, TreeJacobian, UnitVectors
from .spectral import leaf_subspace
from .tree import FibreTree

if TYPE_CHECKING:
    from .sweep import Layout, Sweep

# NumPy's time for an entry goes as the core's size plus an overhead. Below this much work in
# all, a whole run takes less time than compiling would. The choice depends on the problem alone,
# so that a run can be repeated bit for bit.
_OVERHEAD = 75
_WORTH_COMPILING = 1.5e6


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
        self._gain = self.n_observations / prod(self.shape)
        self._unit_vectors = [UnitVectors(*mode) for mode in zip(self._columns, self.shape)]
        self._trees: dict[int, FibreTree] = {}
        self._layouts: dict[tuple[int, Shape], Layout] = {}

    def forward(self, tensor: Array) -> Array:
        return self._checked_tensor(tensor)[tuple(self._columns)]

    def adjoint(self, values: Array) -> Array:
        values = self._checked_values(values)
        positions = np.ravel_multi_index(tuple(self._columns), self.shape)
        return np.bincount(positions, values, prod(self.shape)).reshape(self.shape)

    def _measure(self, tensor: TuckerTensor) -> Array:
        if self._compiles(tensor.rank):
            return self._main_tree.from_sorted(self._sweep(tensor).values())
        return separable.measure(self._unit_vectors, tensor)

    def _pullback(self, values: Array) -> Pullback:
        in_numpy = partial(separable.partials, self._unit_vectors, values)
        in_order = self._main_tree.to_sorted(values)
        return lambda x: (
            Frame(x).split(self._sweep(x).transpose(in_order))
            if self._compiles(x.rank)
            else in_numpy(x)
        )

    def _linearize(self, frame: Frame) -> Jacobian:
        return (TreeJacobian if self._compiles(frame.point.rank) else NumpyJacobian)(self, frame)

    def _spectral(self, values: Array, rank: Shape) -> TuckerTensor:
        def subspace(mode: int) -> Array:
            return leaf_subspace(self._tree(mode), values, self.shape[mode], rank[mode])

        modes = range(len(rank))
        large = self.n_observations >= 50_000
        factors = in_parallel(subspace, modes) if large else [subspace(mode) for mode in modes]
        return self._projected_adjoint(values, factors)

    def _slice_indices(self) -> Array:
        return self._columns

    @cached_property
    def _slice_counts(self) -> list[Array]:
        return [np.bincount(c, minlength=size) for c, size in zip(self._columns, self.shape)]

    def _compiles(self, rank: Shape) -> bool:
        work = self.n_observations * (prod(rank) + _OVERHEAD)
        return work >= _WORTH_COMPILING and numba_enabled()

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
