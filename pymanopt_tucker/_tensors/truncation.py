"""Truncation by the higher-order SVD (Appendix A of Luo and Zhang, JMLR 2023), on plain arrays.

The factor of each mode holds the leading left singular vectors of that mode's unfolding, and the
core is the array's projection on the factors. The T-HOSVD takes every factor from the whole array.
The ST-HOSVD shrinks the array by each factor before it finds the next, which is cheaper. A Tucker
tensor is first given orthonormal factors, and then only its core needs truncating.

A Tucker tensor is a list of its *parts* here: the core, and then the factors.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._support.arrays import Array, Shape, norm
from .._support.fields import squared
from .algebra import generic_array, leading_block, mode_product, mode_products, zero_padded
from .lapack import qr
from .ranks import feasible_rank
from .subspaces import leading_subspace
from .tangents import Parts

Truncation = Callable[[Array, Sequence[int | None]], list[Array]]

# Of the allowed squared error. More leaves trimming too little choice, and less makes it slow.
_SHARE_BEFORE_TRIMMING = 0.5


def sequentially(array: Array, rank: Sequence[int | None]) -> list[Array]:
    """Return the ST-HOSVD of an array. A mode whose rank is `None` is left as it is."""
    factors = []
    for mode, count in enumerate(rank):
        factors.append(_factor(array, mode, count))
        if count is not None:
            array = mode_product(array, factors[-1].conj().T, mode)
    return [array, *factors]


def independently(array: Array, rank: Sequence[int | None]) -> list[Array]:
    """Return the T-HOSVD of an array. A mode whose rank is `None` is left as it is."""
    factors = [_factor(array, mode, count) for mode, count in enumerate(rank)]
    return [mode_products(array, [factor.conj().T for factor in factors]), *factors]


def _factor(array: Array, mode: int, count: int | None) -> Array:
    if count is None:
        return np.eye(array.shape[mode])
    return leading_subspace(array, mode, count).vectors


def orthonormal_parts(parts: Parts) -> list[Array]:
    """Return the same tensor with orthonormal factors, also where the factors lack full rank."""
    bases, triangles = zip(*map(qr, parts[1:]))
    return [mode_products(parts[0], triangles), *bases]


def truncated_parts(parts: Parts, rank: Shape, method: Truncation = sequentially) -> list[Array]:
    """Return the HOSVD of a Tucker tensor, at a rank that is known to be valid."""
    core, *bases = orthonormal_parts(_widened(parts, rank))
    return in_bases(method(core, rank), bases)


def in_bases(parts: Parts, bases: Parts) -> list[Array]:
    """Return the tensor whose coordinates in one basis per mode are the given tensor."""
    return [parts[0], *map(np.matmul, bases, parts[1:])]


def _widened(parts: Parts, rank: Shape) -> Parts:
    """Return the same tensor, with a core at least as large as `rank`.

    The new columns of the factors are generic and meet only zeros in the core. They give the HOSVD
    directions to return where the tensor has too few.
    """
    core, *factors = parts
    widths = tuple(map(max, core.shape, rank))
    if widths == core.shape:
        return parts
    factors = [
        np.hstack([factor, generic_array((len(factor), width))[:, factor.shape[1] :]])
        for factor, width in zip(factors, widths)
    ]
    return [zero_padded(core, widths), *factors]


def within_tolerance(
    array: Array, tolerance: float, shape: Shape, limits: Shape | None = None
) -> list[Array]:
    """Return an ST-HOSVD with few parameters whose relative error is at most `tolerance`.

    The squared error is the sum of the squared singular values that the modes drop. Each mode
    first drops an equal, small share of the allowance. What is left is then spent on trimming the
    core, in the modes where that saves the most.

    Args:
        array: A full array, or the core of a tensor with orthonormal factors.
        tolerance: The error that is allowed, as a share of the norm.
        shape: That of the full tensor, which tells how many parameters a factor's column has.
        limits: The highest rank of each mode. They win where they conflict with the tolerance.
    """
    unit, factors = norm(array) or 1.0, []
    allowance = min(tolerance, 1.0) ** 2
    share = _SHARE_BEFORE_TRIMMING * allowance / array.ndim
    for mode, limit in enumerate(limits or shape):
        vectors, values, _ = leading_subspace(array, mode, resolution=tolerance)
        dropped = np.append(np.cumsum((values[::-1] / unit) ** 2)[::-1], 0)  # at each rank from 0
        needed = np.count_nonzero(dropped > np.clip(allowance, 0, share))
        count = min(max(int(needed), 1), limit)
        allowance -= dropped[count]
        factors.append(vectors[:, :count])
        array = mode_product(array, factors[-1].conj().T, mode)
    rank = _trimmed_rank(squared(array / unit), shape, allowance)
    kept = [factor[:, :size] for factor, size in zip(factors, rank)]
    # The later modes may have left an earlier one with more columns than the core can use.
    return in_bases(sequentially(array[leading_block(rank)], feasible_rank(rank, shape)), kept)


def _trimmed_rank(squares: Array, shape: Shape, spare: float) -> Shape:
    """Drop last slices of a core, those with the least squares per parameter first, within `spare`.

    The parameters that go with a slice are its own entries and one column of a factor.
    """
    while True:
        losses = [squares.swapaxes(0, mode)[-1].sum() for mode in range(squares.ndim)]
        per_parameter = {
            mode: losses[mode] / (shape[mode] + squares.size // rank)
            for mode, rank in enumerate(squares.shape)
            if rank > 1 and losses[mode] <= spare
        }
        if not per_parameter:
            return squares.shape
        mode = min(per_parameter, key=per_parameter.__getitem__)
        spare -= losses[mode]
        squares = squares.swapaxes(0, mode)[:-1].swapaxes(0, mode)
