"""The vectors that separable measurements ⟨X, a₁ ∘ … ∘ a_d⟩ have in one mode.

A core G and a vector a make the matrix G(a) = Σᵢ aᵢ G[:, i, :], and a train's measurement is the
product of those matrices. Arrays here have a column for each measurement, in an order that the
mode chooses, so that NumPy's inner loops are long.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._support.arrays import Array

_MOST_SLOTS = 1.25  # for each entry, when runs are filled up to one length


class Mode(ABC):
    """The vectors of one mode. By default its columns are in the order of the measurements."""

    def arranged(self, values: Array) -> Array:
        """Return one value per measurement in this mode's order, with zeros in unused columns."""
        return values

    def restored(self, values: Array) -> Array:
        """Invert `arranged`."""
        return values

    def taken_from(self, other: "Mode", columns: Array) -> Array:
        """Return another mode's columns in this one's order. Unused ones hold anything finite."""
        return columns

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of columns."""

    @abstractmethod
    def through(self, core: Array, columns: Array) -> Array:
        """Return G(a)ᵀ times its column, for each measurement."""

    @abstractmethod
    def spread(self, lefts: Array, rights: Array) -> Array:
        """Return the core Σ left ∘ a ∘ right, which is the gradient of Σ leftᵀ G(a) right."""

    @property
    @abstractmethod
    def squared(self) -> "Mode":
        """The mode whose vectors hold the squares of these vectors' entries."""

    @abstractmethod
    def constant(self) -> Array:
        """Return the vector whose inner products with the mode's vectors are nearest to 1."""


class DenseMode(Mode):
    """Any vectors, which are the rows of a matrix."""

    def __init__(self, vectors: Array) -> None:
        self._vectors = vectors

    @property
    def width(self) -> int:
        return len(self._vectors)

    def through(self, core: Array, columns: Array) -> Array:
        terms = (row * (matrix.T @ self._vectors.T) for row, matrix in zip(columns, core))
        return sum(terms, np.zeros((core.shape[2], self.width)))

    def spread(self, lefts: Array, rights: Array) -> Array:
        return np.array([((left * rights) @ self._vectors).T for left in lefts])

    @property
    def squared(self) -> "DenseMode":
        return DenseMode(self._vectors**2)

    def constant(self) -> Array:
        return np.linalg.lstsq(self._vectors, np.ones(self.width), rcond=None)[0]


class IndexMode(Mode):
    """Unit vectors, each of which picks one slice of the core.

    The entries are sorted by slice, and each slice's are cut into *runs* of one length, the last of
    which is filled up with unused columns. All runs then meet their slices in one batched product
    of BLAS, and no slice is copied for each entry.

    Args:
        indices: Each entry's index in this mode.
        size: The size of the mode.
    """

    def __init__(self, indices: Array, size: int) -> None:
        self._size, count = size, len(indices)
        order = np.argsort(indices.astype(np.min_scalar_type(size)), kind="stable")
        self._seen, counts = np.unique(indices[order], return_counts=True)
        self._length = _run_length(counts)
        runs = -(-counts // self._length)
        self._slices = self._seen.repeat(runs)  # of each run
        self._first_runs = np.cumsum(runs) - runs  # of each slice that is seen
        shifts = self._first_runs * self._length - (np.cumsum(counts) - counts)
        # The column of each entry, and the entry in each column. Unused ones name entry `count`.
        self._columns = np.zeros(count + 1, np.intp)
        self._columns[order] = np.arange(count) + shifts.repeat(counts)
        self._entries = np.full(len(self._slices) * self._length, count)
        self._entries[self._columns[:-1]] = np.arange(count)

    @property
    def width(self) -> int:
        return len(self._entries)

    def arranged(self, values: Array) -> Array:
        return np.append(values, 0.0).take(self._entries)

    def restored(self, values: Array) -> Array:
        return values.take(self._columns[:-1])

    def taken_from(self, other: Mode, columns: Array) -> Array:
        assert isinstance(other, IndexMode)
        return columns.take(other._columns.take(self._entries), axis=1)

    def through(self, core: Array, columns: Array) -> Array:
        result = np.empty((core.shape[2], self.width))
        matrices = core.transpose(1, 2, 0).take(self._slices, axis=0)
        np.matmul(matrices, self._by_run(columns), out=self._by_run(result))
        return result

    def spread(self, lefts: Array, rights: Array) -> Array:
        of_runs = self._by_run(lefts) @ self._by_run(rights).swapaxes(1, 2)
        core = np.zeros((len(lefts), self._size, len(rights)))
        core[:, self._seen] = np.add.reduceat(of_runs, self._first_runs).swapaxes(0, 1)
        return core

    @property
    def squared(self) -> "IndexMode":
        return self

    def constant(self) -> Array:
        return np.ones(self._size)

    def _by_run(self, columns: Array) -> Array:
        """Return a view with one matrix for each run."""
        return columns.reshape(len(columns), -1, self._length).swapaxes(0, 1)


def _run_length(counts: Array) -> int:
    """Return a long run that wastes few columns, for slices with these numbers of entries."""
    length = int(counts.max())
    while length * np.sum(-(-counts // length)) > _MOST_SLOTS * counts.sum():
        length = (length + 1) // 2
    return length
