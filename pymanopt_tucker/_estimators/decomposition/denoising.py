"""The automatic rank of a full array: that of the signal which stands out from its noise.

1. An array whose unfoldings are singular to rounding has no noise, and gets its exact rank.
2. Otherwise the small singular values give the level of the noise, by the Marchenko-Pastur law.
   The singular vectors that stand clear of it give a first factor in each mode.
3. Projected on the other modes' factors, an unfolding is narrow, and its noise stands far lower.
   Its singular values are cut at the optimal hard threshold of Gavish and Donoho (IEEE Trans.
   Inf. Theory 2014).
4. All this takes the noise to be white. If the residuals show that it differs between slices, as
   that of counts does, the array is whitened (`noise.py`) and cut again, until the rank settles.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from ..._problems.tensor_svd import squared_distance
from ..._support.arrays import Array, Shape, norm
from ..._support.memory import require_memory
from ..._support.notices import warn
from ..._tensors.algebra import mode_products, unfold
from ..._tensors.hosvd import truncate
from ..._tensors.ranks import degrees_of_freedom, feasible_rank
from ..._tensors.subspaces import SVD_ROUNDING, leading_subspace
from ..._tensors.tucker import TuckerTensor
from .noise import residual_freedoms, slice_spreads, unwhitened, whitened
from .spectra import Spectra, with_zero_slices

# Exact ranks.
_SINGLE_ROUNDING = 3e-8  # of the norm of an array that was once in single precision
_EXACT_ERROR = 100 * SVD_ROUNDING  # the relative error of a projection that leaves only rounding
# A tensor of the numerical rank has a share of the array's dimensions. With noise that share is 1,
# or a little less if the array was centred. Below the first of these shares the rank is exact.
# Below the second it is exact unless the singular values plainly part into signal and noise.
_EXACT_SHARE = 0.2
_NOISY_SHARE = 0.75
# They part plainly if the signal's last is this many times the next, and this many more follow.
_PLAIN_GAP = 2
_PLAIN_NOISE_VALUES = 10

# White noise.
_MARGIN = 2  # noise levels by which a singular value must clear the largest that noise gives
_QUADRATURE_POINTS = 1000

# Noise that differs between slices.
_TESTABLE_SHARE = 0.5  # of its degrees of freedom, which a slice must keep to show its noise
_CAUTIOUS_ROUNDS = 3  # in which only the residuals give the level of the noise
_MOST_ROUNDS = 8
_COPIES = 2  # of the array, for its residuals and their squares
_LEVEL_ALLOWANCE = 1.2  # for whitening that is not perfect, which lowers the small singular values


class Signal(NamedTuple):
    """What stands out from an array's noise.

    Attributes:
        tensor: The signal of the array or, if there are `spreads`, of the whitened array.
        spreads: For each mode, the noise's spread in each slice, unless the noise is white.
        is_clear: Whether any component stood out. If none did, the tensor is the strongest one.
    """

    tensor: TuckerTensor
    spreads: list[Array] | None = None
    is_clear: bool = True


def denoised(array: Array) -> tuple[TuckerTensor, list[Array] | None]:
    """The `tensor` and the `spreads` of an array's `Signal`, with a warning if none is clear.

    Slices of zeros, as in a padded image, hold neither signal nor noise, and are set aside.
    """
    is_nonzero, modes = array != 0, range(array.ndim)
    is_nonzero.flat[0] |= not is_nonzero.any()
    places = [np.flatnonzero(is_nonzero.any(tuple(np.delete(modes, mode)))) for mode in modes]
    is_whole = tuple(map(len, places)) == array.shape
    tensor, spreads, is_clear = _signal_of(array if is_whole else array[np.ix_(*places)])
    if not is_clear:
        warn(
            "No component of the array stands out from the rest, so nearly all of it counts as "
            "noise. If it is not noise, give a rank or a tolerance."
        )
    if spreads:  # any positive spread suits the slices of zeros
        spreads = list(map(np.interp, map(np.arange, array.shape), places, spreads))
    return with_zero_slices(tensor, places, array.shape), spreads


def _signal_of(array: Array) -> Signal:
    """The four steps of this module, for an array with no slice of zeros."""
    spectra, numerical = _resolved_spectra(array)
    shape = _noisy_shape(spectra, numerical)
    if shape is None:
        return Signal(spectra.projected(spectra.factors(numerical)))
    signal = _above_noise(spectra, shape, _noise_level(spectra, shape))
    if _leaves_white_noise(array, signal.tensor):
        return signal
    return _after_whitening(array, shape) or signal


def _resolved_spectra(array: Array) -> tuple[Spectra, Shape]:
    """The spectra and the numerical rank.

    Gram matrices are tried first. They hide small singular values, so a rank that they give is
    accepted only if it is full, or if the array's projection at that rank is exact.
    """
    floor = _SINGLE_ROUNDING if _was_single_precision(array) else 0.0
    for resolution in (1.0, 0.0):
        spectra = Spectra(array, resolution)
        counts = [int(np.sum(v > max(spectra.rounding * v[0], floor))) for v in spectra.values]
        rank = feasible_rank(counts, array.shape)
        if spectra.rounding == SVD_ROUNDING or rank == feasible_rank(array.shape, array.shape):
            break
        left_out = squared_distance(spectra.projected(spectra.factors(rank)), array) ** 0.5
        if left_out <= max(_EXACT_ERROR, 2 * floor) * spectra.norm:
            break
    return spectra, rank


def _was_single_precision(array: Array) -> bool:
    """Whether a sample of the values fits in float32, for any reason but being whole numbers."""
    sample = array.ravel()[:: 1 + array.size // 10_000]
    with np.errstate(over="ignore", under="ignore"):
        return bool(np.all(sample.astype(np.float32) == sample) and np.any(sample % 1))


def _noisy_shape(spectra: Spectra, numerical: Shape) -> Shape | None:
    """The number of dimensions that the noise fills in each mode, or `None` if there is no noise.

    Noise fills all of them, but for one that centring takes, and those of repeated slices.
    """
    whole = spectra.array.shape
    share = degrees_of_freedom(whole, numerical) / prod(whole)
    if share < _EXACT_SHARE or max(numerical) == 1:
        return None
    full = feasible_rank(whole, whole)
    shape = tuple(np.where(np.equal(numerical, full), whole, numerical).tolist())
    if share > _NOISY_SHARE and np.subtract(full, numerical).max() <= 1:
        return shape

    counts = _clear_counts(spectra, shape, _noise_level(spectra, shape))
    gaps, longest_tail = [], 0
    for values, count, rank in zip(spectra.values, counts, numerical):
        tail = values[count:rank]
        longest_tail = max(longest_tail, len(tail))
        if count:
            gaps.append(values[count - 1] > _PLAIN_GAP * tail.max(initial=0))
    is_plainly_noisy = any(gaps) and all(gaps) and longest_tail >= _PLAIN_NOISE_VALUES
    return shape if is_plainly_noisy else None


def _noise_level(spectra: Spectra, shape: Shape) -> float:
    """The spread of white noise that explains the small singular values, in the array's units.

    In each mode, the lower quartile of the singular values is matched to that of the
    Marchenko-Pastur law. Gavish and Donoho take the median, which allows only lower ranks. A
    signal can only raise the quartile, so the least level of any mode is the best.
    """
    angles = (np.arange(_QUADRATURE_POINTS) + 0.5) * np.pi / _QUADRATURE_POINTS
    levels = []
    for values, size in zip(spectra.values, shape):
        count, length = sorted([size, prod(shape) // size])
        squares = 1 + count / length - 2 * np.sqrt(count / length) * np.cos(angles)
        mass = np.cumsum(np.sin(angles) ** 2 / squares)
        place = count // 4
        expected = np.interp((place + 0.5) / count, mass / mass[-1], squares)
        levels.append(values[count - 1 - place] / np.sqrt(length * expected))
    return float(min(levels)) * spectra.norm


def _clear_counts(spectra: Spectra, shape: Shape, noise: float) -> list[int]:
    """For each mode, the number of singular values beyond those that white noise can have."""
    edges = [_MARGIN + np.sqrt(size) + np.sqrt(prod(shape) // size) for size in shape]
    pairs = zip(spectra.values, edges)
    return [int(np.sum(values > edge * noise / spectra.norm)) for values, edge in pairs]


def _above_noise(spectra: Spectra, shape: Shape, noise: float) -> Signal:
    """The projection of an array on the singular vectors that are worth keeping at this noise."""
    array, counts = spectra.array, _clear_counts(spectra, shape, noise)
    clear, factors = [factor.T for factor in spectra.factors(counts)], []
    for mode in range(array.ndim):
        matrix = unfold(mode_products(array, clear, skip=mode), mode)
        vectors, values, _ = leading_subspace(matrix, 0, resolution=0.0)
        count = np.sum(values > noise * _hard_threshold(*matrix.shape))
        factors.append(vectors[:, : max(1, count)])
    tensor = spectra.projected(factors)
    return Signal(truncate(tensor, feasible_rank(tensor.rank, array.shape)), None, any(counts))


def _hard_threshold(rows: int, columns: int) -> float:
    """The best cut for singular values under unit noise (Gavish and Donoho, 2014, Theorem 1)."""
    aspect = min(rows, columns) / max(rows, columns)
    square = 2 * (aspect + 1) + 8 * aspect / (aspect + 1 + (aspect**2 + 14 * aspect + 1) ** 0.5)
    return (square * max(rows, columns)) ** 0.5


def _leaves_white_noise(array: Array, tensor: TuckerTensor) -> bool:
    """Whether the residuals are alike in all slices, and the fit has not swallowed a noisy one."""
    freedoms = residual_freedoms(tensor)
    if any(freedom.min() < _TESTABLE_SHARE * array.size / len(freedom) for freedom in freedoms):
        return False
    return _are_equal(slice_spreads(_residuals(array, tensor), freedoms))


def _residuals(array: Array, tensor: TuckerTensor) -> Array:
    require_memory(_COPIES * array.nbytes, "Choosing the rank of this array", "Give a rank.")
    fitted = tensor.to_dense()
    return np.subtract(array, fitted, out=fitted)


def _are_equal(spreads: Sequence[Array]) -> bool:
    return all(np.all(spread == 1) for spread in spreads)


def _after_whitening(array: Array, shape: Shape) -> Signal | None:
    """The signal of the whitened array, or `None` if the noise proves to be white after all.

    The rank and the spreads are found in turn, from a fit of zero. At first the residuals hold the
    signal too, so the noise is overstated and the rank is too low. That is the safe side, since a
    rank that is too high swallows the noisiest slices, and then never finds their noise. After a
    few rounds the singular values bound the level too, so that no weak component stays hidden.
    """
    residuals, freedoms = array, [np.full(size, array.size / size) for size in array.shape]
    unknowns, rank = 0, None
    for finished in range(_MOST_ROUNDS):
        spreads = slice_spreads(residuals, freedoms)
        spectra = Spectra(whitened(array, spreads), 1.0)
        noise = norm(whitened(residuals, spreads)) / np.sqrt(max(prod(shape) - unknowns, 1))
        if finished >= _CAUTIOUS_ROUNDS:
            noise = min(noise, _LEVEL_ALLOWANCE * _noise_level(spectra, shape))
        tensor, _, is_clear = _above_noise(spectra, shape, noise)
        if finished >= _CAUTIOUS_ROUNDS and tensor.rank == rank:
            break
        rank, unknowns = tensor.rank, degrees_of_freedom(shape, tensor.rank)
        residuals = _residuals(array, unwhitened(tensor, spreads))
        freedoms = residual_freedoms(tensor)
    return None if _are_equal(spreads) else Signal(tensor, spreads, is_clear)
