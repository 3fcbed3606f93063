"""Weight decay on a full array, as a Gaussian prior whose covariance is learnt.

With the matrices Gₖ held fixed, weight decay is the quadratic ½·λκ·⟨X, (⊗ Gₖ)⁻¹ X⟩, and with X
held fixed the best Gₖ is known (docs/mathematics.md). To alternate the two is iteratively
reweighted least squares, as in Fornasier, Rauhut and Ward (SIAM J. Optim. 2011) for matrices.

A `Covariance` is ⊗ Gₖ, held by its eigenvectors and eigenvalues. Each Gₖ has one of two forms:

- **Free.** Gₖ = (Tₖ + δI)^(1/(1+a)), where Tₖ is the Gram matrix of the mode's unfolding once
  every other mode is whitened by its own G.
- **Smooth.** Gₖ is diagonal in the orthonormal cosine transform, so a product with it takes
  p log p. Its diagonal is (t̄ + δm)^(1/(1+a)), where t̄ is that of Tₖ averaged over nearby
  frequencies, and m is Matérn's spectrum, which favours slow changes.

A change of basis takes the modes in turn. Every method of a mode is given the array as a matrix,
with that mode along the rows. It returns a matrix with that mode along the *columns*, which puts it
last and the next mode first. After all d modes they are back in order. So a free mode takes one
plain matrix product, and no unfolding has to be copied.

All arrays here are in units of the norm s that the tensor is expected to have.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import inf, log2, prod

import numpy as np
from numpy.typing import DTypeLike
from scipy.fft import dct, idct

from ..._support.arrays import Array, Shape
from ..._support.threads import MOST_SHARES, even_slices, in_parallel, parallel_sum
from ..._tensors.ranks import feasible_rank
from ..rules import RULES
from .weight_decay import WeightDecay

LONGEST_FOR_A_MATRIX = 256  # a mode up to this size is transformed faster by BLAS than by an FFT
_WORK_OF_A_PART = 2**24  # multiplications; fewer do not repay handing them to another thread
_RESOLVED = 1e-10  # of the largest eigenvalue: below it, a Gram matrix loses orthogonality


class Covariance(ABC):
    """A covariance of arrays, by its eigenpairs.

    Attributes:
        shape: That of the arrays.
        active_rank: For each mode, how many directions the data has raised above the floor δ.
    """

    shape: Shape
    active_rank: Shape

    @abstractmethod
    def precisions(self, strength: float, dtype: type) -> Array:
        """Return `strength` over the variance of each coordinate."""

    @abstractmethod
    def to_eigenbasis(self, array: Array) -> Array:
        """Return the array's coordinates, which have its dtype and its norm."""

    @abstractmethod
    def from_eigenbasis(self, coordinates: Array) -> Array:
        """Return the array that has these coordinates."""

    @abstractmethod
    def reweighted(self, coordinates: Array, decay: WeightDecay) -> tuple["Covariance", Array]:
        """Return the covariance after one sweep towards the best one for an array.

        The array is given by its coordinates, and those in the new eigenbasis are returned too.
        """


def first_covariance(shape: Shape, smooth: Shape, readings: float = inf) -> Covariance:
    """Return the identity, in the form that later sweeps need for these smooth modes.

    Where a smooth mode has more slices than there are `readings`, the range of its floor is
    stretched by their ratio. Otherwise the fit would sag between one reading and the next.
    """
    long = _long_mode(shape, smooth)
    modes: list[_Mode] = []
    for mode, size in enumerate(shape):
        if mode in smooth:
            modes.append(_Smooth.flat(size, spacing=max(size / readings, 1)))
        elif mode == long:
            modes.append(_Long.flat(size))
        else:
            modes.append(_Free.flat(size))
    return _Kronecker(modes, shape)


def work_of_a_product(shape: Shape, smooth: Shape) -> float:
    """Return about how many multiplications a change of basis takes. A step's time follows that."""
    long = _long_mode(shape, smooth)
    if long is not None:
        return prod(shape) * (prod(shape) // shape[long])
    sizes = [min(p, LONGEST_FOR_A_MATRIX) if k in smooth else p for k, p in enumerate(shape)]
    return prod(shape) * sum(sizes)


def _long_mode(shape: Shape, smooth: Shape) -> int | None:
    """Return a free mode that is longer than the product of the others, if there is one."""
    longest = int(np.argmax(shape))
    if longest in smooth or shape[longest] ** 2 <= prod(shape):
        return None
    return longest


class Identity(Covariance):
    """The covariance of a ridge, which learns nothing."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.active_rank = shape, feasible_rank(shape, shape)

    def precisions(self, strength: float, dtype: type) -> Array:
        return np.array(strength, dtype)

    def to_eigenbasis(self, array: Array) -> Array:
        return array

    def from_eigenbasis(self, coordinates: Array) -> Array:
        return coordinates

    def reweighted(self, coordinates: Array, decay: WeightDecay) -> tuple[Covariance, Array]:
        return self, coordinates


@dataclass(frozen=True, eq=False)
class _Free:
    """The Gₖ of a mode with no order."""

    variances: Array
    vectors: Array
    active: int = 1

    @classmethod
    def flat(cls, size: int) -> "_Free":
        return cls(np.ones(size), np.eye(size))

    def to_eigenbasis(self, rows: Array) -> Array:
        return _product(rows.T, self.vectors)

    def from_eigenbasis(self, rows: Array) -> Array:
        return _product(rows.T, self.vectors.T)

    def updated(self, whitened: Array, decay: WeightDecay) -> tuple["_Free", Array]:
        """Return the best Gₖ for a whitened array, and the array whitened by the new Gₖ."""
        roots = np.sqrt(self.variances)
        spectrum, rotation = np.linalg.eigh(roots[:, None] * _gram(whitened) * roots)
        variances = decay.variances_of(spectrum)
        change = roots[:, None] * rotation / np.sqrt(variances)
        best = _Free(variances, self.vectors @ rotation, int(np.sum(spectrum > decay.floor)))
        return best, _product(whitened.T, change)


@dataclass(frozen=True, eq=False)
class _Long:
    """The Gₖ of a free mode that is too long for a square matrix of eigenvectors.

    With p slices of m < p entries each, Tₖ has rank at most m. Only its eigenvectors U are held,
    and only those whose eigenvalues are above δ. The coordinates of a fibre x are Uᵀx, and
    then all p entries of x − UUᵀx, which share the variance of a zero eigenvalue. That keeps
    lengths, as a change of basis would.
    """

    variances: Array
    vectors: Array
    active: int = 1

    @classmethod
    def flat(cls, size: int) -> "_Long":
        return cls(np.ones(size + 1), np.eye(size, 1))

    def to_eigenbasis(self, rows: Array) -> Array:
        along = _product(rows.T, self.vectors)
        return np.hstack([along, rows.T - _product(along, self.vectors.T)])

    def from_eigenbasis(self, rows: Array) -> Array:
        along, across = np.split(rows, [self.vectors.shape[1]])
        return across.T + _product(along.T, self.vectors.T)

    def updated(self, whitened: Array, decay: WeightDecay) -> tuple["_Long", Array]:
        """Return the best Gₖ for a whitened array, and the array whitened by the new Gₖ."""
        coordinates = _scaled(whitened.T, np.sqrt(self.variances)).T
        rows = self.from_eigenbasis(coordinates).T  # transposed, so this mode is first again
        vectors, spectrum = _left_eigenpairs(rows, decay.floor)
        variances = decay.variances_of(np.append(spectrum, np.zeros(len(vectors))))
        best = _Long(variances, vectors.astype(rows.dtype), int(np.sum(spectrum > decay.floor)))
        return best, _scaled(best.to_eigenbasis(rows), variances**-0.5)


@dataclass(frozen=True, eq=False)
class _Smooth:
    """The Gₖ of an ordered mode, whose eigenvectors are the cosines. `floors` is m."""

    variances: Array
    floors: Array
    active: int = 1

    @classmethod
    def flat(cls, size: int, spacing: float) -> "_Smooth":
        return cls(np.ones(size), _matern_spectrum(size, spacing))

    def to_eigenbasis(self, rows: Array) -> Array:
        if len(rows) > LONGEST_FOR_A_MATRIX:
            return dct(rows.T, norm="ortho")
        return _product(rows.T, _cosines(len(rows), rows.dtype).T)

    def from_eigenbasis(self, rows: Array) -> Array:
        if len(rows) > LONGEST_FOR_A_MATRIX:
            return idct(rows.T, norm="ortho")
        return _product(rows.T, _cosines(len(rows), rows.dtype))

    def updated(self, whitened: Array, decay: WeightDecay) -> tuple["_Smooth", Array]:
        """Return the best Gₖ for a whitened array, and the array whitened by the new Gₖ."""
        spectrum = _averaged_over_bands(self.variances * np.einsum("ij,ij->i", whitened, whitened))
        variances = decay.variances_of(spectrum, self.floors)
        best = _Smooth(variances, self.floors, int(np.sum(spectrum > decay.floor * self.floors)))
        return best, _scaled(whitened.T, np.sqrt(self.variances / variances))


_Mode = _Free | _Long | _Smooth


class _Kronecker(Covariance):
    """⊗ Gₖ, with one factor for each mode."""

    def __init__(self, modes: Sequence[_Mode], shape: Shape) -> None:
        self._modes, self.shape = modes, shape
        self._sizes = tuple(len(each.variances) for each in modes)  # those of the coordinates
        self.active_rank = tuple(each.active for each in modes)

    def precisions(self, strength: float, dtype: type) -> Array:
        first, *others = (1 / each.variances for each in self._modes)
        return _outer([strength * first, *others], dtype)

    def _deviations(self, dtype: DTypeLike) -> Array:
        return _outer([np.sqrt(each.variances) for each in self._modes], dtype)

    def to_eigenbasis(self, array: Array) -> Array:
        for each, size in zip(self._modes, self.shape):
            array = each.to_eigenbasis(array.reshape(size, -1))
        return array.reshape(self._sizes)

    def from_eigenbasis(self, coordinates: Array) -> Array:
        for each, size in zip(self._modes, self._sizes):
            coordinates = each.from_eigenbasis(coordinates.reshape(size, -1))
        return coordinates.reshape(self.shape)

    def reweighted(self, coordinates: Array, decay: WeightDecay) -> tuple[Covariance, Array]:
        whitened = coordinates / self._deviations(coordinates.dtype)
        updated = []
        for each, size in zip(self._modes, self._sizes):
            best, whitened = each.updated(whitened.reshape(size, -1), decay)
            updated.append(best)
        new = _Kronecker(updated, self.shape)
        return new, whitened.reshape(new._sizes) * new._deviations(coordinates.dtype)


def _left_eigenpairs(tall: Array, least: float) -> tuple[Array, Array]:
    """Return the eigenvectors and eigenvalues of YYᵀ above `least`, from the small matrix YᵀY.

    If there is none, any unit vector stands in, so that no array is empty.
    """
    tall = tall.astype(float)
    spectrum, right = np.linalg.eigh(tall.T @ tall)
    is_held = spectrum > max(least, _RESOLVED * spectrum[-1])
    if not is_held.any():
        return np.eye(len(tall), 1), np.zeros(1)
    return tall @ (right[:, is_held] / np.sqrt(spectrum[is_held])), spectrum[is_held]


def _scaled(matrix: Array, multipliers: Array) -> Array:
    """Return the matrix with each column multiplied, in the matrix's dtype."""
    return matrix * multipliers.astype(matrix.dtype)


def _product(left: Array, right: Array) -> Array:
    """Return `left @ right` in the dtype of `left`. Threads share out the rows of a large one."""
    right = right.astype(left.dtype, copy=False)
    if not _is_worth_sharing(len(left) * right.size):
        return left @ right
    product = np.empty((len(left), right.shape[1]), left.dtype)
    parts = _parts(len(left), right.size)
    in_parallel(lambda rows: np.matmul(left[rows], right, out=product[rows]), parts)
    return product


def _gram(rows: Array) -> Array:
    """Return `rows @ rows.T`. Threads share out the columns of a large one."""
    work_of_a_column = len(rows) ** 2 // 2  # as the result is symmetric
    if not _is_worth_sharing(rows.shape[1] * work_of_a_column):
        return rows @ rows.T
    parts = _parts(rows.shape[1], work_of_a_column)
    return parallel_sum(lambda columns: rows[:, columns] @ rows[:, columns].T, parts)


def _is_worth_sharing(work: int) -> bool:
    """Whether so many multiplications make at least two parts."""
    return work >= 2 * _WORK_OF_A_PART


def _parts(length: int, work_of_one: int) -> list[slice]:
    """Cut some rows or columns into parts. A power of two of them suits most numbers of cores."""
    most = min(length * work_of_one // _WORK_OF_A_PART, MOST_SHARES)
    return even_slices(length, 2 ** int(log2(most)))


def _averaged_over_bands(spectrum: Array) -> Array:
    """Return the mean over the frequencies near each, as one alone is a very noisy estimate."""
    frequencies = np.arange(len(spectrum))
    reach = (RULES.bandwidth * frequencies).astype(int)
    low, high = frequencies - reach, np.minimum(frequencies + reach + 1, len(spectrum))
    # Summed from the high frequencies down, the small values are not lost beside the large ones.
    tails = np.append(np.cumsum(spectrum[::-1])[::-1], 0)
    return (tails[low] - tails[high]) / (high - low)


def _matern_spectrum(size: int, spacing: float) -> Array:
    """Return the spectrum of a Matérn process of smoothness 3/2 on a line of `size` points.

    Its range is in proportion to `spacing`.
    """
    laplacian = 4 * np.sin(np.pi * np.arange(size) / (2 * size)) ** 2
    spectrum = (RULES.matern_cutoff / spacing**2 + laplacian) ** -2.0
    return RULES.matern_mean * spectrum / spectrum.mean()


@cache
def _cosines(size: int, dtype: np.dtype) -> Array:
    """Return the matrix of the orthonormal cosine transform."""
    return dct(np.eye(size), axis=0, norm="ortho").astype(dtype)


def _outer(vectors: Sequence[Array], dtype: DTypeLike) -> Array:
    """Return the outer product. Built from the last mode, it multiplies long runs at once."""
    *others, product = (vector.astype(dtype) for vector in vectors)
    for vector in reversed(others):
        product = np.multiply.outer(vector, product)
    return product
