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

All arrays here are in units of the norm s that the tensor is expected to have.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from math import prod

import numpy as np
from scipy.fft import dct, idct

from ..._problems.penalties import WeightDecay
from ..._support.arrays import Array, Shape
from ..._tensors.algebra import fold, mode_product, paired, unfold
from ..rules import RULES

LONGEST_FOR_A_MATRIX = 256  # a mode up to this size is transformed faster by BLAS than by an FFT
_NARROW = 4  # columns of a slab, up to which BLAS is slower than moving the mode to the end


class Covariance(ABC):
    """A covariance of arrays, by its eigenpairs.

    Attributes:
        variances: The eigenvalues, in a shape that broadcasts against `to_eigenbasis(array)`.
        active_rank: For each mode, how many directions the data has raised above the floor δ.
    """

    variances: Array
    active_rank: Shape

    @abstractmethod
    def to_eigenbasis(self, array: Array) -> Array:
        """Return the array's coordinates, in its own precision."""

    @abstractmethod
    def from_eigenbasis(self, coordinates: Array) -> Array:
        """The inverse of `to_eigenbasis`, and also its transpose."""

    @abstractmethod
    def reweighted(self, array: Array, decay: WeightDecay) -> "Covariance":
        """Return the covariance after one sweep towards the best one for this array."""


def first_covariance(shape: Shape, smooth: Shape) -> Covariance:
    """Return the identity, in the form that later sweeps need for these smooth modes."""
    modes = [
        _Smooth.flat(size) if mode in smooth else _Free.flat(size)
        for mode, size in enumerate(shape)
    ]
    long = _long_mode(shape, smooth)
    if long is None:
        return _Kronecker(modes)
    return _Rows(shape, long, [each for mode, each in enumerate(modes) if mode != long])


def work_of_a_product(shape: Shape, smooth: Shape) -> float:
    """Return the multiplications in one change of basis, which is what a step's time follows."""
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

    def __init__(self, rank: Shape) -> None:
        self.variances, self.active_rank = np.ones(()), rank

    def to_eigenbasis(self, array: Array) -> Array:
        return array

    def from_eigenbasis(self, coordinates: Array) -> Array:
        return coordinates

    def reweighted(self, array: Array, decay: WeightDecay) -> Covariance:
        return self


@dataclass(frozen=True, eq=False)
class _Free:
    """The Gₖ of a mode with no order. `vectors` is `None` while it is the identity."""

    variances: Array
    vectors: Array | None = None
    active: int = 1

    @classmethod
    def flat(cls, size: int) -> "_Free":
        return cls(np.ones(size))

    def to_eigenbasis(self, array: Array, mode: int) -> Array:
        if self.vectors is None:
            return array
        return _product(array, self.vectors.T, mode)

    def from_eigenbasis(self, array: Array, mode: int) -> Array:
        if self.vectors is None:
            return array
        return _product(array, self.vectors, mode)

    def updated(self, whitened: Array, mode: int, decay: WeightDecay) -> tuple["_Free", Array]:
        """Return the best Gₖ for an array that is whitened in every mode, and it whitened anew."""
        roots = np.sqrt(self.variances)
        gram = roots[:, None] * paired(whitened, whitened, mode) * roots
        spectrum, rotation = np.linalg.eigh(gram)
        variances = decay.variances_of(spectrum)
        change = rotation.T * roots / np.sqrt(variances)[:, None]
        vectors = rotation if self.vectors is None else self.vectors @ rotation
        best = _Free(variances, vectors, int(np.sum(spectrum > decay.floor)))
        return best, _product(whitened, change, mode)


@dataclass(frozen=True, eq=False)
class _Smooth:
    """The Gₖ of an ordered mode, whose eigenvectors are the cosines."""

    variances: Array
    active: int = 1

    @classmethod
    def flat(cls, size: int) -> "_Smooth":
        return cls(np.ones(size))

    def to_eigenbasis(self, array: Array, mode: int) -> Array:
        size = array.shape[mode]
        if size > LONGEST_FOR_A_MATRIX:
            return dct(array, axis=mode, norm="ortho")
        return _product(array, _cosines(size, array.dtype), mode)

    def from_eigenbasis(self, array: Array, mode: int) -> Array:
        size = array.shape[mode]
        if size > LONGEST_FOR_A_MATRIX:
            return idct(array, axis=mode, norm="ortho")
        return _product(array, _cosines(size, array.dtype).T, mode)

    def updated(self, whitened: Array, mode: int, decay: WeightDecay) -> tuple["_Smooth", Array]:
        """Return the best Gₖ for an array that is whitened in every mode, and it whitened anew."""
        rows = unfold(whitened, mode)
        spectrum = _averaged_over_bands(self.variances * np.einsum("ij,ij->i", rows, rows))
        floors = _matern_spectrum(len(spectrum))
        variances = decay.variances_of(spectrum, floors)
        change = np.sqrt(self.variances / variances).astype(whitened.dtype)
        best = _Smooth(variances, int(np.sum(spectrum > decay.floor * floors)))
        return best, whitened * change.reshape(-1, *[1] * (whitened.ndim - mode - 1))


_Mode = _Free | _Smooth


class _Kronecker(Covariance):
    """⊗ Gₖ, with one factor for each mode."""

    def __init__(self, modes: Sequence[_Mode]) -> None:
        self._modes = modes
        self.variances = _outer([each.variances for each in modes])
        self.active_rank = tuple(each.active for each in modes)

    def to_eigenbasis(self, array: Array) -> Array:
        return _to_eigenbases(array, self._modes)

    def from_eigenbasis(self, coordinates: Array) -> Array:
        for mode, each in enumerate(self._modes):
            coordinates = each.from_eigenbasis(coordinates, mode)
        return coordinates

    def reweighted(self, array: Array, decay: WeightDecay) -> Covariance:
        whitened = self.to_eigenbasis(array) / np.sqrt(self.variances, dtype=array.dtype)
        return _Kronecker(_swept(whitened, self._modes, decay))


class _Rows(Covariance):
    """The same penalty where one free mode, of p slices, is longer than the m entries of a slice.

    Its Gₖ would be p × p. But minimized over Gₖ, the penalty depends only on the singular values
    of the whitened p × m unfolding Y, which YᵀY has too. So it can be reweighted from the other
    side: the slices are independent, and share one m × m covariance.
    """

    def __init__(self, shape: Shape, long: int, short: Sequence[_Mode]) -> None:
        self._shape, self._long, self._short = shape, long, short
        self._vectors = np.eye(prod(shape) // shape[long])
        self.variances, self.active_rank = np.ones(len(self._vectors)), (1,) * len(shape)

    def to_eigenbasis(self, array: Array) -> Array:
        return _product(unfold(array, self._long), self._vectors.T, 1)

    def from_eigenbasis(self, coordinates: Array) -> Array:
        rows = _product(coordinates, self._vectors, 1)
        return fold(rows, self._long, self._shape)

    def reweighted(self, array: Array, decay: WeightDecay) -> Covariance:
        """Return the covariance of a slice, and move the short modes' Gₖ on for the next time.

        With F the whitening of the short modes and Y = XF, the precision of a slice is F H⁻¹ Fᵀ,
        where H = (YᵀY + δI)^(1/(1+a)).
        """
        width, slice_shape = len(self._vectors), [len(each.variances) for each in self._short]
        unit_slices = np.eye(width).reshape(width, *slice_shape)
        whitening = _to_eigenbases(unit_slices, self._short).reshape(width, width)
        whitening = whitening / np.sqrt(_outer([each.variances for each in self._short])).ravel()
        rows = _product(unfold(array, self._long), whitening.T, 1)
        spectrum, vectors = np.linalg.eigh((rows.T @ rows).astype(float))
        variances = decay.variances_of(spectrum)

        # These m slices have the Gram matrices of the whole whitened array, in the short modes.
        whitened = (vectors * np.sqrt(spectrum.clip(0) / variances)).T.reshape(unit_slices.shape)
        result = _Rows(self._shape, self._long, _swept(whitened, self._short, decay))

        root = whitening @ (vectors / np.sqrt(variances))
        precisions, eigenvectors = np.linalg.eigh(root @ root.T)
        result._vectors, result.variances = eigenvectors.astype(array.dtype), 1 / precisions
        active = [each.active for each in result._short]
        active.insert(self._long, int(np.sum(spectrum > decay.floor)))
        result.active_rank = tuple(active)
        return result


def _product(array: Array, matrix: Array, mode: int) -> Array:
    """Return a mode product with a square matrix, in the array's precision."""
    matrix = matrix.astype(array.dtype, copy=False)
    width = prod(array.shape[mode + 1 :])
    if mode and 1 < width <= _NARROW < len(matrix):  # as where a picture has its colours last
        fibres = array.reshape(-1, len(matrix), width).swapaxes(1, 2).reshape(-1, len(matrix))
        slabs = (fibres @ matrix.T).reshape(-1, width, len(matrix))
        return slabs.swapaxes(1, 2).reshape(array.shape)
    return mode_product(array, matrix, mode)


def _to_eigenbases(array: Array, modes: Sequence[_Mode]) -> Array:
    """Change the basis of the array's last modes, one for each of `modes`."""
    for mode, each in enumerate(modes, start=array.ndim - len(modes)):
        array = each.to_eigenbasis(array, mode)
    return array


def _swept(whitened: Array, modes: Sequence[_Mode], decay: WeightDecay) -> list[_Mode]:
    """Update the G of each of the array's last modes in turn."""
    updated = []
    for mode, each in enumerate(modes, start=whitened.ndim - len(modes)):
        best, whitened = each.updated(whitened, mode, decay)
        updated.append(best)
    return updated


def _averaged_over_bands(spectrum: Array) -> Array:
    """Return the mean over the frequencies near each, as one alone is a very noisy estimate."""
    frequencies = np.arange(len(spectrum))
    reach = (RULES.bandwidth * frequencies).astype(int)
    low, high = frequencies - reach, np.minimum(frequencies + reach + 1, len(spectrum))
    # Summed from the high frequencies down, the small values are not lost beside the large ones.
    tails = np.append(np.cumsum(spectrum[::-1])[::-1], 0)
    return (tails[low] - tails[high]) / (high - low)


def _matern_spectrum(size: int) -> Array:
    """Return the spectrum of a Matérn process of smoothness 3/2 on a line of `size` points."""
    laplacian = 4 * np.sin(np.pi * np.arange(size) / (2 * size)) ** 2
    spectrum = (RULES.matern_cutoff + laplacian) ** -2.0
    return RULES.matern_mean * spectrum / spectrum.mean()


@cache
def _cosines(size: int, dtype: np.dtype) -> Array:
    """Return the matrix of the orthonormal cosine transform."""
    return dct(np.eye(size), axis=0, norm="ortho").astype(dtype)


def _outer(vectors: Sequence[Array]) -> Array:
    return reduce(np.multiply.outer, vectors)
