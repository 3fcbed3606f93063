"""The matrix JᵀWJ for any weights, which a direct solve needs.

Forming the rows of J would take one for each response of each sample. Instead each sample's weights
are first reduced to a metric on its S scores. The coordinates are in three groups: the core, the
covariates' factors and the responses' factors. The first two act through the scores alone.
"""

from functools import partial, reduce
from itertools import combinations_with_replacement
from math import prod
from operator import add

import numpy as np

from ..._support.arrays import Array
from ..._support.threads import even_slices
from ..._tensors.algebra import khatri_rao, mode_product
from .differential import Differential
from .projection import Projection, sketches

_VALUES_PER_CHUNK = 2**20


def gram(differential: Differential, weights: Array, size: int) -> Array:
    """JᵀWJ on `size` coordinates, for one row of weights per sample."""
    outputs = differential.outputs
    term = partial(_of_rows, outputs, differential.input_cores, differential.output_cores, size)
    (upper,) = differential.features.summed(term, weights.reshape(-1, *outputs.shape))
    return np.triu(upper) + np.triu(upper, 1).T


def _of_rows(
    outputs: Projection,
    input_cores: list[Array],
    output_cores: list[Array],
    size: int,
    parts: list[Array],
    weights: Array,
) -> list[Array]:
    """The upper triangle of some samples' term of JᵀWJ.

    Args:
        outputs: The projection on the responses' factors.
        input_cores: As in `Differential`.
        output_cores: Likewise.
        size: The number of coordinates.
        parts: The samples' features and sides.
        weights: The weights of their responses.
    """

    def term(at: slice) -> Array:
        """The term of a few samples, block row by block row.

        The core's coordinates end at `first`, and the responses' factors' begin at `last`.
        """
        features, *sides = (part[at] for part in parts)
        count, scores = len(features), outputs.width
        metrics = _score_metrics(outputs, weights[at])
        slopes = sketches(sides, input_cores) if sides else np.empty((count, scores, 0))
        duals = [np.tensordot(features, core, 1) for core in output_cores]
        couplings, corner = _response_blocks(outputs, duals, weights[at])
        of_core = (features[:, None, :, None] * metrics[:, :, None]).reshape(count, scores, -1)
        # What each coordinate, once weighted, contributes to the gradient in the scores.
        columns = np.concatenate([of_core, metrics @ slopes, *couplings], axis=2)
        first, last = of_core.shape[2], size - len(corner)
        upper = np.zeros((size, size))
        upper[:first] = np.tensordot(features, columns, (0, 0)).reshape(first, size)
        upper[first:last, first:] = np.tensordot(slopes, columns[..., first:], ([0, 1], [0, 1]))
        upper[last:, last:] = corner
        return upper

    values = len(weights) * outputs.width * size + weights.size * sum(outputs.rank)
    chunks = even_slices(len(weights), values // max(_VALUES_PER_CHUNK, size**2))
    return [reduce(add, map(term, chunks))]


def _score_metrics(outputs: Projection, weights: Array) -> Array:
    """Vᵀ diag(weightsᵢ) V for each sample, with V the Kronecker product of the factors."""
    for mode, factor in enumerate(outputs.factors):
        weights = mode_product(weights, khatri_rao([factor.T, factor.T]), mode + 1)
    pairs = weights.reshape(-1, *(size for size in outputs.rank for _ in range(2)))
    ordered = pairs.transpose(0, *range(1, pairs.ndim, 2), *range(2, pairs.ndim, 2))
    return ordered.reshape(-1, outputs.width, outputs.width)


def _response_blocks(
    outputs: Projection, duals: list[Array], weights: Array
) -> tuple[list[Array], Array]:
    """The coupling of each response factor to the scores, and the upper blocks among them."""
    slopes = [_row_slopes(outputs, dual, mode) for mode, dual in zip(outputs.modes, duals)]
    weighted = [weights[..., None] * slope for slope in slopes]
    sizes = [outputs.factors[mode].size for mode in outputs.modes]
    blocks = [[np.zeros((height, width)) for width in sizes] for height in sizes]
    for (i, left), (j, right) in combinations_with_replacement(enumerate(outputs.modes), 2):
        block = _factor_block(weighted[i], left, slopes[j], right)
        blocks[i][j] = block.reshape(sizes[i], sizes[j])
    couplings = [_coupling(outputs, array, mode) for mode, array in zip(outputs.modes, weighted)]
    return couplings, np.block(blocks) if blocks else np.empty((0, 0))


def _row_slopes(outputs: Projection, duals: Array, mode: int) -> Array:
    """Each response's derivative in its own row of a factor, along a last axis.

    That is the same all along the factor's mode, which therefore has size 1.
    """
    slopes = outputs.folded(duals, mode)
    for other, factor in enumerate(outputs.factors):
        if other != mode:
            slopes = mode_product(slopes, factor, other + 1)
    return slopes[..., None].swapaxes(mode + 1, -1)


def _factor_block(weighted: Array, left: int, slopes: Array, right: int) -> Array:
    """The block of the factors of the modes `left` and `right`.

    Its axes are the row and the column of one factor, and then those of the other.
    """
    *axes, first, second = range(weighted.ndim + 1)
    others = [axis for axis in axes if axis != right + 1]
    operands = weighted, [*axes, first], slopes.squeeze(right + 1), [*others, second]
    if left != right:
        return np.einsum(*operands, [left + 1, first, right + 1, second], optimize=True)
    rows = np.einsum(*operands, [left + 1, first, second], optimize=True)
    return np.einsum("pab,pq->paqb", rows, np.eye(len(rows)))  # a response meets one row only


def _coupling(outputs: Projection, weighted: Array, mode: int) -> Array:
    """The weighted derivative in one factor, projected on the scores: samples × S × q_l s_l."""
    for other, factor in enumerate(outputs.factors):
        if other != mode:
            weighted = mode_product(weighted, factor.T, other + 1)
    stack = weighted.reshape(
        -1, outputs.shape[mode], prod(outputs.rank[mode + 1 :]), outputs.rank[mode]
    )
    projected = np.einsum("npoa,pt->ntopa", stack, outputs.factors[mode])
    return projected.reshape(len(weighted), outputs.width, -1)
