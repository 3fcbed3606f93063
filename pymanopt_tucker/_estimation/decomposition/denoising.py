"""The rank of a full array that stands out from white noise of an unknown level."""

from math import prod

import numpy as np

from ..._problems.tensor_svd import squared_distance
from ..._support.arrays import Array, Shape
from ..._support.notices import warn
from ..._tensors.algebra import mode_products, unfold
from ..._tensors.hosvd import truncate
from ..._tensors.ranks import degrees_of_freedom, feasible_rank
from ..._tensors.tucker import TuckerTensor
from .spectra import ROUNDING, Spectra

_MARGIN = 2  # noise levels by which a singular value must clear the largest that noise gives
_GAP = 2  # between the last singular value of a signal and the first of its noise
_LEAST_NOISE_VALUES = 10
_LEAST_NOISE_SHARE = 0.2  # of the array's dimensions
_SINGLE_ROUNDING = 3e-8  # of the norm


def denoised(array: Array) -> TuckerTensor:
    """The HOSVD at the array's exact rank if it has no noise, and else at the signal's."""
    spectra, numerical = _resolved_spectra(array)
    exact = spectra.factors(numerical)
    # Slices that are all zero, as in a padded image, hold neither signal nor noise.
    shape = tuple(max(1, int(np.sum(abs(factor).max(axis=1) > 1e-8))) for factor in exact)
    share = degrees_of_freedom(shape, numerical) / prod(shape)
    if share < _LEAST_NOISE_SHARE or max(numerical) == 1:
        return spectra.projected(exact)
    # Noise fills every dimension, but for the one that centring takes.
    full = feasible_rank(shape, shape)
    is_deficient = share <= 0.75 or np.subtract(full, numerical).max() > 1
    shape = tuple(
        size if rank == most else rank for size, rank, most in zip(shape, numerical, full)
    )

    nonzero = [values[:rank] for values, rank in zip(spectra.values, numerical)]
    widths = [prod(shape) // size for size in shape]
    noise = min(map(_noise_level, nonzero, map(max, shape, widths)))
    edges = noise * (_MARGIN + np.sqrt(shape) + np.sqrt(widths))
    counts = [int(np.sum(values > edge)) for values, edge in zip(nonzero, edges)]
    if is_deficient and not _is_plainly_noisy(nonzero, counts):
        return spectra.projected(exact)
    if not any(counts):
        warn(
            "No component of the array stands out from the rest, so nearly all of it counts as "
            "noise. If it is not noise, give a rank or a tolerance."
        )
    # Projected on the other modes, an unfolding is narrower, and its noise stands lower.
    clear, noise = spectra.factors(counts), noise * spectra.norm
    tensor = spectra.projected([_above_noise(array, clear, k, noise) for k in range(array.ndim)])
    return truncate(tensor, feasible_rank(tensor.rank, array.shape))


def _resolved_spectra(array: Array) -> tuple[Spectra, Shape]:
    """The spectra and the numerical rank, by Gram matrices unless their rounding hides a part."""
    floor = _SINGLE_ROUNDING if _was_single_precision(array) else 0.0
    for accuracy in (1.0, 0.0):
        spectra = Spectra(array, accuracy)
        counts = [np.sum(v > max(spectra.rounding * v[0], floor)) for v in spectra.values]
        rank = feasible_rank(counts, array.shape)
        if spectra.rounding == ROUNDING or rank == feasible_rank(array.shape, array.shape):
            break
        left_out = squared_distance(spectra.projected(spectra.factors(rank)), array) ** 0.5
        if left_out <= max(100 * ROUNDING, 2 * floor) * spectra.norm:
            break
    return spectra, rank


def _was_single_precision(array: Array) -> bool:
    """Whether a sample of the values fits in float32, for any reason but being whole numbers."""
    sample = array.ravel()[:: 1 + array.size // 10_000]
    with np.errstate(over="ignore", under="ignore"):
        return bool(np.all(sample.astype(np.float32) == sample) and np.any(sample % 1))


def _is_plainly_noisy(spectra: list[Array], counts: list[int]) -> bool:
    """Whether each mode's leading values stand apart, and some mode has many others."""
    tails = [values[count:] for values, count in zip(spectra, counts)]
    gaps = [
        v[k - 1] > _GAP * tail.max(initial=0) for v, k, tail in zip(spectra, counts, tails) if k
    ]
    return any(gaps) and all(gaps) and max(map(len, tails)) >= _LEAST_NOISE_VALUES


def _above_noise(array: Array, factors: list[Array], mode: int, noise: float) -> Array:
    """One mode's singular vectors that are worth keeping, given the other modes' factors."""
    matrix = unfold(mode_products(array, [factor.T for factor in factors], skip=mode), mode)
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, : max(1, np.sum(values > noise * _hard_threshold(*matrix.shape)))]


def _hard_threshold(rows: int, columns: int) -> float:
    """The best cut for singular values under unit noise (Gavish and Donoho, 2014, Theorem 1)."""
    aspect = min(rows, columns) / max(rows, columns)
    square = 2 * (aspect + 1) + 8 * aspect / (aspect + 1 + (aspect**2 + 14 * aspect + 1) ** 0.5)
    return (square * max(rows, columns)) ** 0.5


def _noise_level(values: Array, length: int) -> float:
    """Match a low quantile of the singular values to that of the Marchenko-Pastur law.

    Gavish and Donoho take the median. The lower quartile allows ranks above half the size.
    """
    root = (len(values) / length) ** 0.5
    angles = (np.arange(1000) + 0.5) * np.pi / 1000
    squares = 1 + root**2 - 2 * root * np.cos(angles)
    mass = (np.sin(angles) ** 2 / squares).cumsum()
    place = len(values) // 4
    expected = np.interp((place + 0.5) / len(values), mass / mass[-1], squares)
    return float(values[-1 - place] / (length * expected) ** 0.5)
