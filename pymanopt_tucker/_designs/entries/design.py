"""Tensor completion: each measurement is one entry.

There are three ways to the same products, which `jacobians.py` holds:

- `ListJacobian` goes entry by entry in NumPy. It suits a small sample of a large tensor.
- `ArrayJacobian` forms the full array and masks it. It suits a large share of the entries.
- `TreeJacobian` walks the sorted entries in a compiled kernel. It suits a large sample.
"""

from functools import cache, cached_property, lru_cache, partial
from math import inf, prod
from typing import Any

from ..._manifolds.tucker_frame import TuckerFrame
from ..._support.arrays import Array, Shape
from ..._support.compilation import numba_enabled, numba_preferred
from ..._support.indices import index_columns, slice_sums
from ..._support.inputs import as_shape
from ..._tensors.algebra import unflatten
from ..._tensors.tucker import TuckerTensor
from .. import separable
from ..base import BuiltInDesign
from ..jacobian import Jacobian
from ..measurement_operator import LeastSquares, MeasurementOperator, Squares, TensorPullback
from ..trains.modes import index_modes
from ..trains.separable import SeparableMap
from .entry_list import EntryList
from .jacobians import ArrayJacobian, ListJacobian, TreeJacobian
from .spectral import leading_subspaces

# An array with at most this many entries per observed one is about as large as the data.
_MOST_ENTRIES_PER_OBSERVATION = 40
# Where NumPy takes less than this for one product, a whole run takes less than compiling would.
_NANOSECONDS_WORTH_COMPILING = 1.5e6


class EntryDesign(BuiltInDesign):
    """Measures single entries.

    Memory grows with the number of entries and the size of the factors. The full array is formed
    only if it has at most 40 entries for each one observed.

    Args:
        indices: An `(n, d)` array of 0-based indices, in any order and with repeats allowed, or
            the tuple that `np.nonzero` returns.
        shape: The shape of the tensor.
    """

    def __init__(self, indices: Any, shape: Any) -> None:
        shape = as_shape(shape)
        super().__init__(EntryOperator(index_columns(indices, shape), shape))


class EntryOperator(MeasurementOperator):
    """The operator of a list of entries, which takes the fastest way at each rank."""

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
        if array.flags.c_contiguous:
            return array.take(self._entries.positions)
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

    def pullback(self, values: Array) -> TensorPullback:
        """The pullback, which chooses its way at each call, by the rank that it is given.

        The values are sorted, or scattered into an array, only once.
        """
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

    def pullback_at(self, values: Array, rank: Shape) -> TensorPullback:
        is_array = self._route(rank) is ArrayJacobian
        return super().pullback(values) if is_array else self.pullback(values)

    def least_squares(self, observations: Array, weights: Array) -> LeastSquares:
        """The single pass, which only the compiled walk has."""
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

    def linearize(self, frame: TuckerFrame) -> Jacobian:
        return self._route(frame.point.rank)(self._entries, frame)

    def spectral(self, values: Array, rank: Shape, field: type = float) -> TuckerTensor:
        return self.projected_adjoint(values, leading_subspaces(self._entries, values, rank))

    @cached_property
    def on_trains(self) -> SeparableMap:
        modes = index_modes(self.indices, self.shape)
        return SeparableMap(modes, prod(self.shape) <= _MOST_ENTRIES_PER_OBSERVATION * self.count)

    def _route(self, rank: Shape) -> type[TreeJacobian | ArrayJacobian | ListJacobian]:
        """The fastest of the three ways at this rank.

        It follows from formulas for their times and from no clock, so a run repeats bit for bit.
        """
        by_list, by_array = _list_time(rank, self.count), inf
        if prod(self.shape) <= _MOST_ENTRIES_PER_OBSERVATION * self.count:
            if _beats_the_walk(self.shape, rank, self.count):
                return ArrayJacobian
            by_array = _thin_array_time(self.shape, rank)
        is_long = min(by_list, by_array) >= _NANOSECONDS_WORTH_COMPILING
        if (is_long or numba_preferred()) and numba_enabled():
            return TreeJacobian
        return ArrayJacobian if by_array < by_list else ListJacobian


# Each of these estimates the time of one product with JᵀWJ, in nanoseconds.


def _list_time(rank: Shape, count: int) -> float:
    """In NumPy, each entry meets the whole core, and has to be gathered and scattered."""
    return count * (prod(rank) + 75)


def _thin_array_time(shape: Shape, rank: Shape) -> float:
    """At a low rank, the products that touch the whole array are all that counts."""
    return prod(shape) * (min(rank) + 4) // 2


def _array_time(shape: Shape, rank: Shape) -> float:
    """At any rank, each mode product costs in proportion to the array that it makes."""
    size, time = prod(rank), 0.0
    for length, width in sorted(zip(shape, rank), key=lambda mode: mode[0] / mode[1]):
        size = size // width * length
        time += size * (2 + width / (4 if width < length else 10))
    return time


def _walk_time(shape: Shape, rank: Shape, count: int) -> float:
    """In the compiled walk, each node of the tree contracts the modes that are below it."""
    sizes, ranks = zip(*sorted(zip(shape, rank), key=lambda mode: mode[0]))
    nodes = [min(prod(sizes[: level + 1]), count) for level in range(len(shape))]
    return sum(n * (3 + prod(ranks[level:]) / 1.5) for level, n in enumerate(nodes))


@lru_cache(maxsize=256)
def _beats_the_walk(shape: Shape, rank: Shape, count: int) -> bool:
    """Whether the full array is faster even than the compiled kernel, as it is at a high rank."""
    return _array_time(shape, rank) < _walk_time(shape, rank, count)
