"""Entries and rank-one projections of a train, at any order.

A measurement is a product of one matrix per mode (`modes.py`). Its derivative in a core is the
outer product of its *left product*, over the modes before, its own vector, and its *right
product*, over the modes after. So all takes time and memory in proportion to the order.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from ..._manifolds.train_frame import TrainFrame
from ..._support.arrays import Array
from ..._support.memory import require_memory
from ..._tensors.algebra import flatten
from ..._tensors.tangents import Pullback
from ..._tensors.train_algebra import Cores, mirrored, rank_of
from ..jacobian import BlockDiagonal, Jacobian, Operator
from .modes import Mode
from .train_map import TrainMap

# The preconditioner adds this share of a core's mean curvature, for slices that few entries see.
_LEAST_CURVATURE = 1e-3


class SeparableMap(TrainMap):
    """The map of measurements that are outer products of one vector from each mode."""

    def __init__(self, modes: Sequence[Mode], affords_array: bool) -> None:
        self._modes, self.affords_array = modes, affords_array

    def measure(self, cores: Cores) -> Array:
        lefts = deque(_products(self._modes, cores), maxlen=1).pop()
        return _measurements(self._modes[-1], lefts, cores[-1])

    def pullback(self, values: Array) -> Pullback:
        def pullback(cores: Cores) -> list[Array]:
            _require_products(self._modes, cores)
            lefts = _products(self._modes, cores)
            return _spread(self._modes, lefts, values, _right_products(self._modes, cores))

        return pullback

    def linearize(self, frame: TrainFrame) -> Jacobian:
        return _SeparableJacobian(self._modes, frame)

    def constant(self) -> list[Array]:
        return [mode.constant().reshape(1, -1, 1) for mode in self._modes]


class _SeparableJacobian(Jacobian):
    """The Jacobian, which keeps the left and right products: 2 Σ r_k numbers a measurement."""

    frame: TrainFrame

    def __init__(self, modes: Sequence[Mode], frame: TrainFrame) -> None:
        super().__init__(frame)
        _require_products(modes, frame.point)
        self._modes, self._lefts = modes, list(_products(modes, frame.point))

    @cached_property
    def _rights(self) -> list[Array]:
        return _right_products(self._modes, self.frame.rights)

    def values(self) -> Array:
        return _measurements(self._modes[-1], self._lefts[-1], self.frame.point[-1])

    def times(self, step: Array) -> Array:
        parts = zip(self._modes, self._lefts, self.frame.split(step), self._rights)
        values = np.zeros(self._modes[0].count + 1)
        for mode, lefts, move, rights in parts:
            mode.add_between(lefts, move, rights, values)
        return values[:-1]

    def transpose(self, values: Array) -> Array:
        return flatten(_spread(self._modes, self._lefts, values, self._rights))

    def normal(self, weights: Array) -> Operator:
        return lambda step: self.transpose(weights * self.times(step))

    def preconditioner(self, weights: Array, added: BlockDiagonal) -> Operator:
        """Invert the block that JᵀWJ has for each slice of each core, as a Kronecker product."""
        parts = zip(self._modes, self._lefts, self._rights)
        values = np.append(weights, 0.0)
        inverses = [_SliceInverse(*part, values, added.shift) for part in parts]
        return lambda residual: flatten(
            inverse(move) for inverse, move in zip(inverses, self.frame.split(residual))
        )


class _SliceInverse:
    """The inverse, for each slice of one core, of shift·I + Σ w (l ⊗ r)(l ⊗ r)ᵀ, roughly.

    In a random sample the left and right products l and r are independent. So the sum is near the
    Kronecker product of its two partial traces, over its whole trace. Those take r² operations for
    each measurement, where the block itself would take r⁴. The shift is added to both factors.
    """

    def __init__(
        self, mode: Mode, lefts: Array, rights: Array, weights: Array, shift: float
    ) -> None:
        squared = mode.squared

        def factor(kept: Array, summed: Array) -> Array:
            scales = np.einsum("an,an->n", summed, summed) / len(summed)
            return squared.spread(scales * kept, weights, kept).swapaxes(0, 1)

        left, right = factor(lefts, rights), factor(rights, lefts)
        means = np.einsum("iaa->i", left) / len(lefts)  # of the eigenvalues of each slice's block
        added = shift + _LEAST_CURVATURE * means.mean() or 1.0
        self._left = np.linalg.inv(left + added * np.eye(len(lefts)))
        self._left *= (means + added)[:, None, None]
        self._right = np.linalg.inv(right + added * np.eye(len(rights)))

    def __call__(self, move: Array) -> Array:
        return (self._left @ move.swapaxes(0, 1) @ self._right).swapaxes(0, 1)


def _products(modes: Sequence[Mode], cores: Cores) -> Iterator[Array]:
    """Yield the left products of each mode, in that mode's order."""
    columns = np.ones((1, modes[0].width))
    yield columns
    for mode, following, core in zip(modes, modes[1:], cores):
        columns = mode.pass_on(columns, core, following)
        yield columns


def _measurements(last: Mode, lefts: Array, core: Array) -> Array:
    """Return the measurements, from the last mode, its left products and its core."""
    values = np.zeros(last.count + 1)
    last.add_between(lefts, core, np.ones((1, last.width)), values)
    return values[:-1]


def _right_products(modes: Sequence[Mode], cores: Cores) -> list[Array]:
    return list(_products(modes[::-1], mirrored(cores)))[::-1]


def _spread(
    modes: Sequence[Mode], lefts: Iterable[Array], values: Array, rights: Sequence[Array]
) -> list[Array]:
    """Return the sum of the measurements' derivatives in each core, weighted by the values."""
    values = np.append(values, 0.0)
    return [mode.spread(left, values, right) for mode, left, right in zip(modes, lefts, rights)]


def _require_products(modes: Sequence[Mode], cores: Cores) -> None:
    """Refuse a rank at which the products of two points, an iterate and a trial, cannot be held."""
    numbers = sum(mode.width * (len(core) + core.shape[2]) for mode, core in zip(modes, cores))
    work = f"The Jacobian of these measurements at ranks up to {max(rank_of(cores))}"
    require_memory(2 * 8 * numbers, work, "Choose a lower rank, or fewer measurements.")
