"""The Jacobian of a list of entries, in three ways that give the same numbers.

`EntryOperator` chooses among them. They share a preconditioner.
"""

from abc import abstractmethod
from functools import cache
from itertools import zip_longest

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._support.arrays import Array, mean_of
from ..._support.fields import real_view
from ..._tensors.algebra import flatten, khatri_rao, mode_products, unflatten, unfold
from ..._tensors.sketches import Sketcher
from ..jacobian import BlockDiagonal, Jacobian, Operator
from ..separable import Chunk, Duals, SeparableJacobian
from .entry_list import EntryList

_MOST_WORK_FOR_DIRECT = 3e7  # multiplications to form JᵀWJ
_CROWDED = 50  # entries per row and rank, from which a row's block is near a multiple of I
_LARGEST_BLOCK = 24  # beyond this rank, inverting the blocks takes longer than they save
_BLOCK_FLOOR = 1e-2  # of the mean eigenvalue: keeps the block of a sparse row invertible


class EntryJacobian(Jacobian):
    """What the three ways have in common."""

    frame: TuckerFrame
    entries: EntryList

    @property
    def prefers_direct(self) -> bool:
        return self.entries.count * self.frame.size**2 <= _MOST_WORK_FOR_DIRECT

    @abstractmethod
    def row_blocks(self, mode: int, weights: Array) -> Array:
        """The diagonal blocks of JᵀWJ for the rows of D_k."""

    def gram(self, weights: Array) -> Array:
        return ListJacobian(self.entries, self.frame).gram(weights)

    def preconditioner(self, weights: Array, added: BlockDiagonal) -> Operator | None:
        """A block Jacobi preconditioner, with a block for each row of each factor.

        An entry meets one row of each factor, so the rows of a factor are not coupled. They differ
        greatly where some slices are observed far more than others. The core meets every entry, and
        its block is taken as the multiple of the identity that it is on average.
        """
        mean = mean_of(weights) * self.entries.density
        if not mean > 0:
            return None
        on_core = 1 / (mean + added.shift + (0 if added.core is None else added.core))
        in_precision = cache(lambda dtype: np.asarray(on_core, dtype))
        on_rows = [
            self._row_solver(mode, weights, mean, added.shift, matrix)
            for mode, matrix in zip_longest(self.frame.reduced, added.rows)
        ]

        def apply(coordinates: Array) -> Array:
            core, *moves = self.frame.split(coordinates)
            solved = (solve(move) for solve, move in zip(on_rows, moves))
            return real_view(flatten([in_precision(core.dtype) * core, *solved], core.dtype))

        return apply

    def _row_solver(
        self, mode: int, weights: Array, mean: float, shift: float, added: Array | None
    ) -> Operator:
        """The inverse of the blocks of one factor's rows.

        Where rows have many entries, or the rank is high, a row's block is taken as a multiple of
        the identity, in proportion to its number of entries.

        Args:
            mode: The factor's mode.
            weights: The diagonal of W.
            mean: The mean eigenvalue of JᵀWJ.
            shift: A multiple of the identity to add to each block.
            added: A matrix to add to each block, if any.
        """
        size, rank = self.frame.factors[mode].shape
        shift += _BLOCK_FLOOR * mean
        if len(weights) < _CROWDED * size * rank and rank <= _LARGEST_BLOCK:
            common = shift * np.eye(rank) + (0 if added is None else added)
            inverses = np.linalg.inv(self.row_blocks(mode, weights) + common)
            return lambda rows: np.einsum("pab,pb->pa", inverses, rows)
        counts = self.entries.slice_counts[mode]
        scalars = (mean * counts / counts[counts > 0].mean() + shift)[:, None]
        if added is None:
            return lambda rows: rows / scalars
        values, vectors = np.linalg.eigh(added)
        return lambda rows: rows @ vectors / (scalars + values.clip(0)) @ vectors.T


class ListJacobian(SeparableJacobian, EntryJacobian):
    """Entry by entry in NumPy, where an entry costs as much as the core is large."""

    def __init__(self, entries: EntryList, frame: TuckerFrame) -> None:
        super().__init__(entries.unit_vectors, frame)
        self.entries = entries

    def row_blocks(self, mode: int, weights: Array) -> Array:
        def term(chunk: Chunk, duals: Duals) -> Array:
            products = khatri_rao([weights[chunk.rows] * duals[mode].conj(), duals[mode]])
            return chunk.vectors[mode].scatter(products)

        size, rank = self.frame.factors[mode].shape
        return self.summed(term).reshape(size, rank, rank)


class ArrayJacobian(EntryJacobian):
    """By mode products on the full array, which is masked by the weights."""

    takes_single_precision = True

    def __init__(self, entries: EntryList, frame: TuckerFrame) -> None:
        super().__init__(frame)
        self.entries = entries

    def values(self) -> Array:
        return self.frame.point.to_dense().take(self.entries.positions)

    def transpose(self, values: Array) -> Array:
        return self.frame.joined(self.frame.sketcher.of_array(self.entries.scattered(values)))

    def normal(self, weights: Array) -> Operator:
        frame, mask = self.frame, self.entries.scattered(weights)

        @cache
        def operands(dtype: np.dtype) -> tuple[Array, Sketcher]:
            cores = {k: core.astype(dtype) for k, core in frame.orthonormal_cores.items()}
            factors = [factor.astype(dtype) for factor in frame.factors]
            return mask.astype(np.finfo(dtype).dtype, copy=False), Sketcher(factors, cores)

        def apply(step: Array) -> Array:
            parts = frame.split(step)
            mask, sketcher = operands(parts[0].dtype)
            change = sketcher.transposed(parts)
            return frame.joined(sketcher.of_array(np.multiply(change, mask, out=change)))

        return apply

    def row_blocks(self, mode: int, weights: Array) -> Array:
        core, factors = self.frame.orthonormal_cores[mode], self.frame.factors
        duals = unfold(mode_products(core, factors, skip=mode), mode)
        weights = unfold(self.entries.scattered(weights), mode)
        return np.stack([weights @ (dual.conj() * duals).T for dual in duals], axis=1)


class TreeJacobian(EntryJacobian):
    """By the compiled walk of a tree. That works in velocities, where all modes share one core."""

    def __init__(self, entries: EntryList, frame: TuckerFrame) -> None:
        super().__init__(frame)
        self.entries = entries
        self._tree = entries.tree()
        self._sweep = entries.sweep([frame.core, *frame.factors])

    def values(self) -> Array:
        if self.frame.core is not self.frame.point.core:  # the frame has nudged a deficient core
            return self._tree.from_sorted(self.entries.sweep(self.frame.point).values())
        return self._tree.from_sorted(self._sweep.values())

    def transpose(self, values: Array) -> Array:
        return self._coordinates(self._sweep.transpose(self._tree.to_sorted(values)))

    def normal(self, weights: Array) -> Operator:
        weights = self._tree.weights(weights)

        def apply(step: Array) -> Array:
            velocities = flatten(self.frame.to_velocities(step))
            return self._coordinates(self._sweep.normal(weights, velocities))

        return apply

    def _coordinates(self, partials: Array) -> Array:
        return self.frame.pulled_back(unflatten(partials, self.frame.point))

    def row_blocks(self, mode: int, weights: Array) -> Array:
        sweep = self.entries.sweep([self.frame.orthonormal_cores[mode], *self.frame.factors], mode)
        return sweep.row_blocks(self.entries.tree(mode).weights(weights))
