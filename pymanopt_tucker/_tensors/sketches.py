"""Contracting arrays with a Tucker tensor's parts: the sketches of Luo and Zhang (JMLR 2023).

The same contractions give a gradient in the core and the factors, and the projection on a tangent
space. They are most of the work of every design that touches full arrays.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from math import prod
from operator import add

import numpy as np

from .._support.arrays import Array
from .._support.threads import even_slices, in_parallel
from .algebra import mode_product, paired, shrinking_order, unfold
from .thin import ThinProducts, in_last_modes, is_compiled, real_entries

_ENTRIES_PER_CHUNK = 2**19
_ENTRIES_PER_OUTPUT = 8  # in a chunk, so that its sketches take less time to add up than to make


class Sketcher:
    """Maps an array A to A ×₁ U₁ᵀ … ×_d U_dᵀ and, for each mode k, to A_(k) (⊗_{j≠k} U_j) C_k(k)ᵀ.

    With every C_k equal to the core, that is the gradient of ⟨A, X⟩ in the core and the factors.
    With a frame's orthonormal cores, it is the paper's sketch of A. Each mode works on what the
    modes before it have already shrunk, so only two thin products touch the whole array.

    Complex factors and cores are conjugated, and the gradient is then that of Re⟨A, X⟩.

    Args:
        factors: The matrices U_k.
        cores: C_k for each mode that is sketched, in the order of the modes.
        entries: The `real_entries` of all the batches to come, which tell whether compiling pays.

    Attributes:
        size: The number of values in the sketches of one array.
        dtype: That of the factors.
    """

    def __init__(
        self, factors: Sequence[Array], cores: Mapping[int, Array], entries: int = 0
    ) -> None:
        self.factors, self.cores = list(factors), dict(cores)
        self.rank = tuple(factor.shape[1] for factor in factors)
        self._entries, self.dtype = entries, factors[0].dtype
        self.size = prod(self.rank) + sum(factors[mode].size for mode in cores)

    @cached_property
    def _duals(self) -> dict[int, Array]:
        """Each C_k, multiplied by the factors of the later modes, unfolded and conjugated.

        The arrays of a batch are shrunk in the order of the modes, and all meet these same
        matrices.
        """
        duals = {}
        for mode, core in self.cores.items():
            for later in range(mode + 1, len(self.factors)):
                core = mode_product(core, self.factors[later], later)
            duals[mode] = unfold(core, mode).conj()
        return duals

    @cached_property
    def _first_products(self) -> ThinProducts:
        """The only two products that touch the whole of each array of a batch."""
        first = self.factors[0].conj().T
        width = prod(len(factor) for factor in self.factors[1:])
        return ThinProducts(first, self._duals.get(0, np.empty((0, width))), self._entries)

    def __call__(self, arrays: Array) -> Array:
        """Return a row for each of the stacked arrays: the core's sketch, and then each mode's."""
        count, done = len(arrays), self.rank[0]
        arrays, first = self._first_products(arrays.reshape(count, len(self.factors[0]), -1))
        sketches = [first] if 0 in self.cores else []
        for mode, factor in enumerate(self.factors[1:], 1):
            arrays = arrays.reshape(count, done, len(factor), -1)
            if (dual := self._duals.get(mode)) is not None:
                sketches.append(arrays.swapaxes(1, 2).reshape(count, len(factor), -1) @ dual.T)
            arrays, done = mode_product(arrays, factor.conj().T, 2), done * self.rank[mode]
        return np.hstack([part.reshape(count, -1) for part in (arrays, *sketches)])

    def restricted(self, slices: Sequence[slice]) -> tuple["Sketcher", list[range]]:
        """Return the sketcher of some entries of an array, and the columns to which those add."""
        widths = {mode: self.rank[mode] for mode in self.cores}
        factors = [factor[rows] for factor, rows in zip(self.factors, slices)]
        return Sketcher(factors, self.cores), columns_of(slices, self.factors, widths)

    def of_array(self, array: Array) -> list[Array]:
        """The core's sketch and each mode's, for one array.

        A large array is cut along its first mode, and threads share the pieces. Their sketches of
        that mode are stacked, and the others are added.
        """
        count = array.size // max(_ENTRIES_PER_CHUNK, _ENTRIES_PER_OUTPUT * self.size)
        if min(count, len(array)) < 2:
            return self._whole(array)
        *leading, height, width = array.shape
        entries = real_entries(array.size, array, self)
        if leading and is_compiled(height, width, max(self.rank[-2:]), entries):
            return self._from_last_modes(array)

        def of_slices(rows: slice) -> list[Array]:
            factors = [self.factors[0][rows], *self.factors[1:]]
            return Sketcher(factors, self.cores)._whole(array[rows])

        parts = in_parallel(of_slices, even_slices(len(array), count))
        return [
            np.concatenate(terms) if mode == 0 else reduce(add, terms)
            for mode, terms in zip([None, *self.cores], zip(*parts))
        ]

    def of_tucker(self, parts: Sequence[Array]) -> list[Array]:
        """The sketches of a Tucker tensor, which are those of its core in the overlapping bases."""
        core, *bases = parts
        overlaps = [basis.conj().T @ factor for basis, factor in zip(bases, self.factors)]
        of_core, *of_modes = Sketcher(overlaps, self.cores)._whole(core)
        return [of_core, *(bases[mode] @ sketch for mode, sketch in zip(self.cores, of_modes))]

    def _from_last_modes(self, array: Array) -> list[Array]:
        """The same by the compiled kernel, which reads a real array only once.

        The read gives the array times the last factor, from which come the sketches of all other
        modes, and the array times the last factor but one, from which comes that of the last.
        """
        *others, before, last = self.factors
        for_last, for_others = in_last_modes(array, before.T, last.T)
        mode = len(others) + 1
        cores = {k: core for k, core in self.cores.items() if k != mode}
        sketches = Sketcher([*others, before, np.eye(self.rank[-1])], cores)._whole(for_others)
        if mode in self.cores:
            for k, factor in enumerate(others):
                for_last = mode_product(for_last, factor.T, k)
            sketches.append(paired(for_last, self.cores[mode], mode))
        return sketches

    @cached_property
    def _stages(self) -> list[tuple[int, Array, Array | None]]:
        """The modes in the order of shrinking, with U_kᵀ, and C_k times the later factors."""
        transposes = [factor.T for factor in self.factors]
        modes, stages = shrinking_order(transposes), []
        for position, mode in enumerate(modes):
            if (dual := self.cores.get(mode)) is not None:
                for later in reversed(modes[position + 1 :]):
                    dual = mode_product(dual, self.factors[later], later)
            stages.append((mode, transposes[mode], dual))
        return stages

    def _whole(self, array: Array) -> list[Array]:
        """The sketches of one array, in this thread."""
        sketches = {}
        for mode, transpose, dual in self._stages:
            if dual is not None:
                sketches[mode] = paired(array, dual.conj(), mode)
            array = mode_product(array, transpose.conj(), mode)
        return [array, *(sketches[mode] for mode in self.cores)]

    def transposed(self, sketches: Sequence[Array]) -> Array:
        """The adjoint of `of_array`: with a frame's cores, a tangent vector as a full array."""
        array, moves = sketches[0], dict(zip(self.cores, sketches[1:]))
        for mode, transpose, dual in reversed(self._stages):
            factor = transpose.T
            if dual is not None:
                array = np.concatenate([array, dual], mode)
                factor = np.concatenate([factor, moves[mode]], 1)
            array = mode_product(array, factor, mode)
        return array


def columns_of(
    slices: Sequence[slice], factors: Sequence[Array], widths: Mapping[int, int]
) -> list[range]:
    """Return the columns of a flat sketch that depend on some slices of each mode.

    The sketch holds a core, and then for each mode in `widths` a matrix that is so wide, and has a
    row for each slice.
    """
    at = prod(factor.shape[1] for factor in factors)
    columns = [range(at)]
    for mode, width in widths.items():
        columns.append(range(at + slices[mode].start * width, at + slices[mode].stop * width))
        at += len(factors[mode]) * width
    return columns


def gradient_sketcher(parts: Sequence[Array]) -> Sketcher:
    """The sketcher that takes A to the gradient of ⟨A, X⟩ in the core and the factors of X."""
    core, *factors = parts
    return Sketcher(factors, dict.fromkeys(range(core.ndim), core))
