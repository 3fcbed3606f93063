"""The level of the noise in each slice of a full array.

The noise at an entry is taken to have the spread Π_k s_k[i_k], with one factor for each of its
slices. Dividing by these spreads makes the noise white and keeps the rank of the signal, so that
a threshold on singular values applies again. For matrices of counts this is biwhitening (Landa,
Zhang and Kluger, SIAM J. Math. Data Sci. 2022). Here the spreads come from the residuals of a fit,
by Sinkhorn's scaling of their squares, so no law of the noise is assumed.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._support.arrays import Array, norm
from ..._tensors.algebra import mode_products, unfold
from ..._tensors.tucker import TuckerTensor

_SWEEPS = 3
# A mode's slices count as equally noisy unless they differ by this many standard errors of chance.
_SIGNIFICANT = 4


def slice_spreads(residuals: Array, freedoms: Sequence[Array]) -> list[Array]:
    """For each mode, the spread of the noise in each slice, relative to that of a typical one.

    They are all exactly 1 in a mode whose slices do not differ significantly.

    Args:
        residuals: The array less a fit.
        freedoms: For each mode, the degrees of freedom that the fit left in each slice.
    """
    squares = residuals / (norm(residuals) or 1)
    squares *= squares
    variances = [np.ones(size) for size in squares.shape]
    for _ in range(_SWEEPS):
        for mode, freedom in enumerate(freedoms):
            weights = [1 / variance[None] for variance in variances]
            sums = mode_products(squares, weights, skip=mode).ravel()
            variances[mode] = _shrunken_variances(sums, freedom)
    return [np.sqrt(variance) for variance in variances]


def _shrunken_variances(sums: Array, freedom: Array) -> Array:
    """The slices' relative variances, each drawn to 1 as far as chance could explain it.

    The logarithm of a variance with n degrees of freedom has a sampling variance of about 2 / n.
    What the logarithms vary beyond that is real, and gives each its empirical Bayes weight.
    """
    is_informative = (freedom >= 1) & (sums > 0)
    variances, count = np.ones(len(sums)), np.count_nonzero(is_informative)
    if count < 2:
        return variances
    freedom = freedom[is_informative]
    logs, chance = np.log(sums[is_informative] / freedom), 2 / freedom + 2 / freedom**2
    logs -= np.average(logs, weights=1 / chance)
    excess = np.sum(logs**2 / chance) - count  # of a chi-square statistic over its mean
    if excess > _SIGNIFICANT * np.sqrt(2 * count):
        real = excess / np.sum(1 / chance)
        variances[is_informative] = np.exp(logs * real / (real + chance))
    return variances


def residual_freedoms(tensor: TuckerTensor) -> list[Array]:
    """For each mode, the degrees of freedom that a fit with these factors leaves in each slice.

    They are its number of entries, less the sum of their leverages in the projection on the tangent
    space. That space has orthogonal parts for the core and for each factor. The factors must be
    orthonormal.
    """
    cores, freedoms = TuckerFrame(tensor).orthonormal_cores, []
    for mode, factor in enumerate(tensor.factors):
        (size, rank), leverages = factor.shape, np.sum(factor**2, axis=1)
        spent = leverages * prod(tensor.rank) / rank + (1 - leverages) * rank
        for other, core in cores.items():
            if other != mode:
                rows = unfold(core, mode)
                shares = np.sum(factor @ (rows @ rows.T) * factor, axis=1)
                spent += (tensor.shape[other] - tensor.rank[other]) * shares
        freedoms.append(prod(tensor.shape) / size - spent)
    return freedoms


def whitened(array: Array, spreads: Sequence[Array]) -> Array:
    """The array with each entry divided by the spreads of its slices."""
    return array / reduce(np.multiply.outer, spreads)


def unwhitened(tensor: TuckerTensor, spreads: Sequence[Array]) -> TuckerTensor:
    """The tensor with each entry multiplied by the spreads of its slices."""
    factors = (spread[:, None] * factor for spread, factor in zip(spreads, tensor.factors))
    return TuckerTensor(tensor.core, *factors)
