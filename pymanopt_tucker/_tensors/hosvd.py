"""Truncation to a Tucker rank by the higher-order SVD (Appendix A of Luo and Zhang, JMLR 2023).

The factor of each mode holds the leading left singular vectors of that mode's unfolding, and the
core is the array's projection on the factors. The T-HOSVD takes every factor from the whole array.
The ST-HOSVD shrinks the array by each factor before it finds the next, which is cheaper. A Tucker
tensor is first given orthonormal factors, and then only its core needs truncating.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._support.arrays import Array, Shape, norm
from .._support.inputs import as_shape, non_negative, require_finite
from .._support.memory import require_memory
from .algebra import generic_array, mode_product, mode_products, unfold, zero_padded
from .lapack import qr, triangle_of
from .ranks import as_rank, as_rank_limit, feasible_rank
from .subspaces import leading_singular_vectors
from .tucker import TuckerTensor, as_tensor, as_tucker

Truncation = Callable[[Array, Sequence[int | None]], TuckerTensor]


def st_hosvd(array: Any, rank: Any) -> TuckerTensor:
    """The sequentially truncated HOSVD (Vannieuwenhoven, Vandebril and Meerbergen, 2012).

    Args:
        array: A full array, or a `TuckerTensor`, which is never expanded.
        rank: One integer per mode, or one for all.

    Returns:
        A tensor with orthonormal factors, whose error is within √d of the best at this rank.
    """
    return truncate(*_checked(array, rank), sequentially)


def t_hosvd(array: Any, rank: Any) -> TuckerTensor:
    """The truncated HOSVD (De Lathauwer, De Moor and Vandewalle, 2000); see `st_hosvd`."""
    return truncate(*_checked(array, rank), independently)


def st_hosvd_within(tensor: TuckerTensor, tolerance: Any, highest: Any = None) -> TuckerTensor:
    """The ST-HOSVD whose relative error is at most `tolerance`, unless the `highest` rank binds.

    The squared error is the sum of the squared singular values that each mode drops. So each mode
    may drop an equal share of what the modes before it have left of the allowance.
    """
    tolerance = non_negative(tolerance, "tolerance")
    limits = tensor.rank if highest is None else as_rank_limit(highest, tensor.shape)
    core, *bases = orthonormalized(as_tucker(finite_tensor(tensor)))
    unit = norm(core) or 1.0
    allowance = min(tolerance, 1.0) ** 2
    for mode, limit in enumerate(limits):
        triangle = triangle_of(unfold(core, mode).T / unit)
        vectors, values, _ = np.linalg.svd(triangle.T, full_matrices=False)
        dropped = np.append(np.cumsum(values[::-1] ** 2)[::-1], 0)  # at each rank from 0 up
        needed = np.count_nonzero(dropped > max(allowance, 0) / (core.ndim - mode))
        rank = min(max(int(needed), 1), limit)
        allowance -= dropped[rank]
        core = mode_product(core, vectors[:, :rank].T, mode)
        bases[mode] = bases[mode] @ vectors[:, :rank]
    # The later modes may have left an earlier one with more columns than the core can use.
    return truncate(TuckerTensor(core, *bases), feasible_rank(core.shape, tensor.shape))


def sequentially(array: Array, rank: Sequence[int | None]) -> TuckerTensor:
    """The ST-HOSVD of a checked array. A mode whose rank is `None` is left as it is."""
    factors = []
    for mode, count in enumerate(rank):
        factors.append(_factor(array, mode, count))
        if count is not None:
            array = mode_product(array, factors[-1].T, mode)
    return TuckerTensor(array, *factors)


def independently(array: Array, rank: Sequence[int | None]) -> TuckerTensor:
    """The T-HOSVD of a checked array. A mode whose rank is `None` is left as it is."""
    factors = [_factor(array, mode, count) for mode, count in enumerate(rank)]
    return TuckerTensor(mode_products(array, [factor.T for factor in factors]), *factors)


def _factor(array: Array, mode: int, count: int | None) -> Array:
    if count is None:
        return np.eye(array.shape[mode])
    return leading_singular_vectors(array, mode, count)


def truncate(
    tensor: TuckerTensor | Array, rank: Shape, method: Truncation = sequentially
) -> TuckerTensor:
    """The HOSVD of an array or a Tucker tensor, at a rank that is known to be valid."""
    if not isinstance(tensor, TuckerTensor):
        return method(tensor, rank)
    core, *bases = orthonormalized(_widened(tensor, rank))
    core, *rotations = method(core, rank)
    return TuckerTensor(core, *(basis @ rotation for basis, rotation in zip(bases, rotations)))


def orthonormalized(tensor: TuckerTensor) -> TuckerTensor:
    """The same tensor with orthonormal factors, also where the factors lack full rank."""
    bases, triangles = zip(*map(qr, tensor.factors))
    return TuckerTensor(mode_products(tensor.core, triangles), *bases)


def _widened(tensor: TuckerTensor, rank: Shape) -> TuckerTensor:
    """The same tensor, with a core at least as large as `rank`.

    The new columns of the factors are generic and meet only zeros in the core. They give the HOSVD
    directions to return where the tensor has too few.
    """
    widths = tuple(map(max, tensor.rank, rank))
    if widths == tensor.rank:
        return tensor
    factors = [
        np.hstack([factor, generic_array((len(factor), width))[:, factor.shape[1] :]])
        for factor, width in zip(tensor.factors, widths)
    ]
    return TuckerTensor(zero_padded(tensor.core, widths), *factors)


def finite_tensor(data: Any) -> TuckerTensor | Array:
    """As `as_tensor`, and free of NaN and infinity."""
    tensor = as_tensor(data)
    if isinstance(tensor, TuckerTensor):
        for part in tensor:
            require_finite(part, "The core and the factors")
    else:
        require_finite(tensor, "The array", nan_advice="For an array with holes, use complete().")
    return tensor


def _checked(array: Any, rank: Any) -> tuple[TuckerTensor | Array, Shape]:
    tensor = finite_tensor(array)
    rank = as_rank(rank, as_shape(tensor.shape))
    if not isinstance(tensor, TuckerTensor):
        require_memory(
            2 * tensor.nbytes,
            f"The HOSVD of an array of shape {tensor.shape}",
            "decompose() with a given rank needs no copy of the array.",
        )
    return tensor, rank
