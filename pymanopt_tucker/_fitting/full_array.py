"""The start for a full array: a sequential HOSVD that reads a large array only twice."""

from math import prod

import numpy as np

from .._problems.objective import Objective
from .._support.arrays import Array, Shape
from .._support.threads import even_slices, parallel_sum
from .._tensors.algebra import mode_product
from .._tensors.subspaces import leading_singular_vectors, unfolding_gram
from .._tensors.tucker import TuckerTensor
from .spectra import denoised, is_large_and_wide, within_tolerance

_FIBRES_PER_ROW = 12


def full_array_start(
    objective: Objective, rank: Shape | None, tolerance: float | None, rng: np.random.Generator
) -> TuckerTensor:
    """At the given rank, at the least one within a tolerance, or at the one above the noise."""
    array = objective.observations.reshape(objective.design.shape)
    if rank is None:
        return denoised(array) if tolerance is None else within_tolerance(array, tolerance)
    factors = {}
    # Small modes have the cheapest Gram matrices, and the mode that goes first needs the most.
    for mode in sorted(
        range(array.ndim), key=lambda k: (rank[k] == array.shape[k], array.shape[k])
    ):
        factors[mode] = _subspace(array, mode, rank[mode], rng)
        array = mode_product(array, factors[mode].T, mode)
    return TuckerTensor(array, *(factors[mode] for mode in range(array.ndim)))


def _subspace(array: Array, mode: int, count: int, rng: np.random.Generator) -> Array:
    """Gram matrices lose half the digits, which the Gauss-Newton steps then restore."""
    size = array.shape[mode]
    if not is_large_and_wide(array, mode):
        return leading_singular_vectors(array, mode, count)
    samples = max(_FIBRES_PER_ROW * size, 2000)
    if 4 * samples * size < array.size:
        values, vectors = np.linalg.eigh(_sampled_gram(array, mode, samples, rng))
        bulk = np.median(values)
        if values[-count] - bulk > 3 * (bulk - values[0]):  # clear of the sample's noise
            return vectors[:, : -count - 1 : -1]
    return np.linalg.eigh(unfolding_gram(array, mode))[1][:, : -count - 1 : -1]


def _sampled_gram(array: Array, mode: int, samples: int, rng: np.random.Generator) -> Array:
    """From fibres drawn by squared length (Frieze, Kannan and Vempala, 2004), so none is missed."""
    slabs = array.reshape(prod(array.shape[:mode]), array.shape[mode], -1)
    squares = parallel_sum(
        lambda rows: np.einsum("apb,apb->ab", slabs[:, rows], slabs[:, rows]),
        even_slices(slabs.shape[1], 2),
    )
    totals = squares.cumsum()
    picks = totals.searchsorted(totals[-1] * ((np.arange(samples) + rng.random()) / samples))

    def gram(share: slice) -> Array:
        before, after = np.divmod(picks[share], slabs.shape[2])
        fibres = slabs[before, :, after] / (np.sqrt(squares[before, after])[:, None] + 1e-300)
        return fibres.T @ fibres

    return parallel_sum(gram, even_slices(samples, 2))
