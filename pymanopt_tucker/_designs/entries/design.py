"""Tensor completion."""

from functools import cache, partial
from math import prod
from typing import Any

from ..._manifold.frame import Frame
from ..._support.arrays import Array, Shape
from ..._support.compiled.compilation import numba_enabled, numba_preferred
from ..._support.indices import index_columns, slice_sums
from ..._support.inputs import as_shape
from ..._support.threads import in_parallel
from ..._tensors.algebra import unflatten
from ..._tensors.lapack import qr
from ..._tensors.tucker import TuckerTensor
from .. import separable
from ..base import BuiltInDesign
from ..jacobian import Jacobian
from ..measurement_operator import LeastSquares, MeasurementOperator, Pullback, Squares
from .entry_list import EntryList
from .jacobians import ArrayJacobian, ListJacobian, TreeJacobian
from .spectral import array_subspace, balanced, leaf_subspace

# An array with at most this many entries per observed one is about as large as the data.
_MOST_ENTRIES_PER_OBSERVATION = 40
_SMALL_ARRAY = 2**20  # entries, up to which its Gram matrices cost less than sorting
# Where NumPy takes less than this for one product, a whole run takes less than compiling would.
_NANOSECONDS_WORTH_COMPILING = 1.5e6
# Pairs of entries per cell of a Gram matrix, below which the paper's start needs `balanced`.
_FEW_PAIRS = 4
_HUGE = 2**24  # entries


class EntryDesign(BuiltInDesign):
    """Measures single entries.

    Args:
        indices: An `(n, d)` array of 0-based indices, in any order and with repeats allowed, or
            the tuple that `np.nonzero` returns.
        shape: The shape of the tensor.
    """

    def __init__(self, indices: Any, shape: Any) -> None:
        shape = as_shape(shape)
        super().__init__(EntryOperator(index_columns(indices, shape), shape))


class EntryOperator(MeasurementOperator):
    """Chooses among the three ways to a list of entries."""

    def __init__(self, columns: Array, shape: Shape) -> None:
        super().__init__(shape, columns.shape[1])
        self._entries = EntryList(columns, shape)

    @property
    def gain(self) -> float:
        return self._entries.density

    @property
    def indices(self) -> Array:
        return self._entries.columns

    def forward(self, array: Array) -> Array:
        return array[tuple(self.indices)]

    def adjoint(self, values: Array) -> Array:
        return self._entries.scattered(values)

    def measure(self, tensor: TuckerTensor) -> Array:
        route = self._route(tensor.rank)
        if route is TreeJacobian:
            return self._entries.tree().from_sorted(self._entries.sweep(tensor).values())
        if route is ArrayJacobian:
            return tensor.to_dense().take(self._entries.positions)
        return separable.measure(self._entries.unit_vectors, tensor)

    def pullback(self, values: Array) -> Pullback:
        in_order = cache(lambda: self._entries.tree().to_sorted(values))
        through_array = cache(partial(super().pullback, values))

        def pullback(tensor: TuckerTensor) -> list[Array]:
            route = self._route(tensor.rank)
            if route is TreeJacobian:
                return unflatten(self._entries.sweep(tensor).transpose(in_order()), tensor)
            if route is ArrayJacobian:
                return through_array()(tensor)
            return separable.partials(self._entries.unit_vectors, values, tensor)

        return pullback

    def pullback_at(self, values: Array, rank: Shape) -> Pullback:
        is_array = self._route(rank) is ArrayJacobian
        return super().pullback(values) if is_array else self.pullback(values)

    def least_squares(self, observations: Array, weights: Array) -> LeastSquares:
        tree = self._entries.tree
        in_order = cache(lambda: (tree().to_sorted(observations), tree().weights(weights)))

        def in_one_walk(tensor: TuckerTensor) -> Squares | None:
            if self._route(tensor.rank) is not TreeJacobian:
                return None
            residuals, measurements, partials = self._entries.sweep(tensor).residual(*in_order())
            return Squares(residuals, measurements, unflatten(partials, tensor))

        return in_one_walk

    def slice_weights(self, weights: Array | None) -> list[Array]:
        if weights is None:
            return self._entries.slice_counts
        return [slice_sums(column, size, weights) for column, size in zip(self.indices, self.shape)]

    def linearize(self, frame: Frame) -> Jacobian:
        return self._route(frame.point.rank)(self._entries, frame)

    def _route(self, rank: Shape) -> type[TreeJacobian | ArrayJacobian | ListJacobian]:
        """The cheapest way to the entries. No timing enters, so a run repeats bit for bit."""
        count, size = self.count, prod(self.shape)
        by_list = count * (prod(rank) + 75)
        by_array = size * (min(rank) + 4) // 2
        if size > _MOST_ENTRIES_PER_OBSERVATION * count:
            by_array = by_list
        elif _walk_time(self.shape, rank, count) > _product_time(self.shape, rank):
            return ArrayJacobian
        is_long = min(by_list, by_array) >= _NANOSECONDS_WORTH_COMPILING
        if (is_long or numba_preferred()) and numba_enabled():
            return TreeJacobian
        return ArrayJacobian if by_array < by_list else ListJacobian

    def spectral(self, values: Array, rank: Shape) -> TuckerTensor:
        return self.projected_adjoint(values, self._subspaces(values, rank))

    def _subspaces(self, values: Array, rank: Shape) -> list[Array]:
        is_thin = self.count**2 < _FEW_PAIRS * max(self.shape) * prod(self.shape)
        entries, scales = balanced(self.indices, self.shape, values) if is_thin else (values, None)

        size, has_zeros = prod(self.shape), not values.all()
        is_small = size <= min(_SMALL_ARRAY, 16 * self.count)
        array = self.adjoint(entries) if is_small else None

        def subspace(mode: int) -> Array:
            counts = self._entries.slice_counts[mode]
            if has_zeros:  # as where observations have no weight
                counts = slice_sums(self.indices[mode], len(counts), values != 0)
            occupied = counts > 0
            if array is not None and occupied.all() and len(occupied) ** 2 <= size:
                vectors = array_subspace(array, mode, rank[mode])
            else:
                tree = self._entries.tree(mode, keep=not is_huge or mode == modes[-1])
                vectors = leaf_subspace(tree, entries, occupied, rank[mode])
            return vectors if scales is None else qr(scales[mode][:, None] * vectors)[0]

        # A huge list holds one tree at a time, and last the one that the steps will walk.
        modes = sorted(range(len(rank)), key=lambda mode: mode == self._entries.longest_mode)
        is_huge = self.count > _HUGE
        has_threads = self.count >= 50_000 and not is_huge
        found = in_parallel(subspace, modes) if has_threads else [*map(subspace, modes)]
        return [found[modes.index(mode)] for mode in range(len(rank))]


def _walk_time(shape: Shape, rank: Shape, count: int) -> float:
    """Nanoseconds for one product by the compiled walk: each node contracts what is below it."""
    sizes, ranks = zip(*sorted(zip(shape, rank), key=lambda mode: mode[0]))
    nodes = [min(prod(sizes[: level + 1]), count) for level in range(len(shape))]
    return sum(n * (3 + prod(ranks[level:]) / 1.5) for level, n in enumerate(nodes))


def _product_time(shape: Shape, rank: Shape) -> float:
    """Nanoseconds for one product by mode products, which BLAS does."""
    size, time = prod(rank), 0.0
    for length, width in sorted(zip(shape, rank), key=lambda mode: mode[0] / mode[1]):
        size = size // width * length
        time += size * (2 + width / (4 if width < length else 10))
    return time
