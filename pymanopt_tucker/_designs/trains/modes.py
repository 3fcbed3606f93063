"""The vectors that separable measurements ⟨X, a₁ ∘ … ∘ a_d⟩ have in one mode.

A core G and a vector a make the matrix G(a) = Σᵢ aᵢ G[:, i, :], and a train's measurement is the
product of those matrices. The vectors that G(a) is multiplied by, `lefts` and `rights`, are the
columns of arrays, so that inner loops are long. Each mode chooses the order of its columns, and may
have unused ones. Arrays of `values` are in the order of the measurements, with one more at the end
that is zero, and that the unused columns refer to.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._support.arrays import Array, Shape
from ..._support.compilation import numba_enabled, numba_preferred
from ..._support.inputs import require_real

_MOST_COLUMNS = 1.25  # for each entry, when runs are filled up to one length
_LONGEST_COMPILED_RUN = 256  # whose columns stay in the first cache
_WORTH_COMPILING = 2**16  # indices in all, below which a whole fit takes less than compiling would


class Mode(ABC):
    """The vectors of one mode.

    Attributes:
        count: The number of measurements.
        width: The number of columns.
    """

    count: int
    width: int

    @abstractmethod
    def pass_on(self, lefts: Array, core: Array, following: "Mode") -> Array:
        """Return leftᵀ G(a) for each measurement, in the columns of the following mode."""

    @abstractmethod
    def add_between(self, lefts: Array, core: Array, rights: Array, values: Array) -> None:
        """Add leftᵀ G(a) right to the value of each measurement. The spare last value is spoilt."""

    @abstractmethod
    def spread(self, lefts: Array, values: Array, rights: Array) -> Array:
        """Return the core Σ value · left ∘ a ∘ right. This is the transpose of `add_between`."""

    @property
    @abstractmethod
    def squared(self) -> "Mode":
        """The mode whose vectors hold the squares of these vectors' entries."""

    @abstractmethod
    def constant(self) -> Array:
        """Return the vector whose inner products with the mode's vectors are nearest to 1."""


class DenseMode(Mode):
    """Any vectors, which are the rows of a matrix. The columns are in their order."""

    def __init__(self, vectors: Array) -> None:
        require_real(vectors.dtype, "A vector that measures a train")
        self._vectors = vectors
        self.count = self.width = len(vectors)

    def pass_on(self, lefts: Array, core: Array, following: Mode) -> Array:
        result = np.zeros((core.shape[2], self.width))
        for left, matrix in zip(lefts, core):
            result += left * (matrix.T @ self._vectors.T)
        return result

    def add_between(self, lefts: Array, core: Array, rights: Array, values: Array) -> None:
        values[:-1] += np.einsum("an,an->n", self.pass_on(lefts, core, self), rights)

    def spread(self, lefts: Array, values: Array, rights: Array) -> Array:
        return np.array([((left * rights) @ self._vectors).T for left in lefts * values[:-1]])

    @property
    def squared(self) -> "DenseMode":
        return DenseMode(self._vectors**2)

    def constant(self) -> Array:
        return np.linalg.lstsq(self._vectors, np.ones(self.count), rcond=None)[0]


class IndexMode(Mode):
    """Unit vectors, each of which picks one slice of the core.

    The entries are sorted by slice, and each slice's are cut into *runs* of one length, the last of
    which is filled up with unused columns. All runs then meet their slices in one batched product
    of BLAS, and no slice is copied for each entry.

    Args:
        indices: Each entry's index in this mode.
        size: The size of the mode.
        longest_run: A limit on the length of the runs.
    """

    def __init__(self, indices: Array, size: int, longest_run: float = np.inf) -> None:
        self._size, self.count = size, len(indices)
        order = np.argsort(indices.astype(np.min_scalar_type(size)), kind="stable")
        self._seen, counts = np.unique(indices[order].astype(np.intp), return_counts=True)
        self._length = _run_length(counts, longest_run)
        runs = -(-counts // self._length)
        runs[-1] = counts[-1] // self._length + 1  # so that the last column is always unused
        self._slices = self._seen.repeat(runs)  # of each run
        self._first_runs = np.cumsum(runs) - runs  # of each slice that is seen
        self.width = len(self._slices) * self._length

        # The column of each entry, and the entry in each column. The spare entry has the last
        # column.
        shifts = self._first_runs * self._length - (np.cumsum(counts) - counts)
        self._columns = np.full(self.count + 1, self.width - 1)
        self._columns[order] = np.arange(self.count) + shifts.repeat(counts)
        self._entries = np.full(self.width, self.count)
        self._entries[self._columns[:-1]] = np.arange(self.count)

    def pass_on(self, lefts: Array, core: Array, following: Mode) -> Array:
        assert isinstance(following, IndexMode)
        return self._through(lefts, core).take(self._columns.take(following._entries), axis=1)

    def add_between(self, lefts: Array, core: Array, rights: Array, values: Array) -> None:
        values += np.einsum("an,an->n", self._through(lefts, core), rights).take(self._columns)

    def spread(self, lefts: Array, values: Array, rights: Array) -> Array:
        weighted = lefts * values.take(self._entries)
        of_runs = self._by_run(weighted) @ self._by_run(rights).swapaxes(1, 2)
        core = np.zeros((len(lefts), self._size, len(rights)))
        core[:, self._seen] = np.add.reduceat(of_runs, self._first_runs).swapaxes(0, 1)
        return core

    @property
    def squared(self) -> "IndexMode":
        return self

    def constant(self) -> Array:
        return np.ones(self._size)

    def _through(self, lefts: Array, core: Array) -> Array:
        """Return leftᵀ G(a) for each entry, in this mode's own columns."""
        result = np.empty((core.shape[2], self.width))
        matrices = core.transpose(1, 2, 0).take(self._slices, axis=0)
        np.matmul(matrices, self._by_run(lefts), out=self._by_run(result))
        return result

    def _by_run(self, columns: Array) -> Array:
        """Return a view with one matrix for each run."""
        return columns.reshape(len(columns), -1, self._length).swapaxes(0, 1)


class CompiledIndexMode(IndexMode):
    """The same, with kernels that make one pass over the columns and no temporary arrays."""

    def __init__(self, indices: Array, size: int) -> None:
        super().__init__(indices, size, _LONGEST_COMPILED_RUN)
        # Numba checks each signed index for being negative.
        self._columns, self._entries = self._columns.view(np.uintp), self._entries.view(np.uintp)

    def pass_on(self, lefts: Array, core: Array, following: Mode) -> Array:
        from ..._support.train_kernels import pass_on  # imports Numba

        assert isinstance(following, IndexMode)
        result, buffer = np.zeros((core.shape[2], following.width)), np.empty(self._length)
        pass_on(core.copy(), self._slices, lefts, self._entries, following._columns, buffer, result)
        return result

    def add_between(self, lefts: Array, core: Array, rights: Array, values: Array) -> None:
        from ..._support.train_kernels import add_between  # imports Numba

        buffer = np.empty(self._length)
        add_between(core.copy(), self._slices, lefts, rights, self._entries, buffer, values)

    def spread(self, lefts: Array, values: Array, rights: Array) -> Array:
        from ..._support.train_kernels import spread  # imports Numba

        core, buffer = np.zeros((len(lefts), self._size, len(rights))), np.empty(self._length)
        spread(values, self._slices, lefts, rights, self._entries, buffer, core)
        return core


def index_modes(columns: Array, shape: Shape) -> list[IndexMode]:
    """Return the mode of each row of indices, compiled if that pays."""
    is_compiled = (columns.size >= _WORTH_COMPILING or numba_preferred()) and numba_enabled()
    kind = CompiledIndexMode if is_compiled else IndexMode
    return [kind(indices, size) for indices, size in zip(columns, shape)]


def _run_length(counts: Array, longest: float) -> int:
    """Return a long run that wastes few columns, for slices with these numbers of entries."""
    length = int(counts.max())
    while length > longest or length * np.sum(-(-counts // length)) > _MOST_COLUMNS * counts.sum():
        length = (length + 1) // 2
    return length
