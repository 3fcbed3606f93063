"""Multilinear algebra on full arrays: unfoldings, mode products and Khatri-Rao products.

The terms are those of Kolda and Bader (SIAM Review, 2009), but the columns of an unfolding are in C
order. Where it can, a product views the array as a stack of matrices, and copies nothing.
"""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from math import prod

import numpy as np
from numpy.typing import DTypeLike

from .._support.arrays import Array, Shape, norm
from .._support.fields import field_of, gaussian
from .lapack import triangle_of


def unfold(tensor: Array, mode: int) -> Array:
    """The matrix whose columns are the fibres along `mode`."""
    shape = tensor.shape
    if mode:
        tensor = tensor.reshape(prod(shape[:mode]), shape[mode], -1).swapaxes(0, 1)
    return tensor.reshape(shape[mode], -1)


def fold(matrix: Array, mode: int, shape: Shape) -> Array:
    """The inverse of `unfold`."""
    return matrix.reshape(shape[mode], prod(shape[:mode]), -1).swapaxes(0, 1).reshape(shape)


def mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    """tensor ×_mode matrix, with no transposed copy of the tensor."""
    shape = tensor.shape
    size, after = shape[mode], shape[mode + 1 :]
    if (width := prod(after)) > 1:
        product = matrix @ tensor.reshape(-1, size, width)
    else:
        product = tensor.reshape(-1, size) @ matrix.T
    return product.reshape(*shape[:mode], len(matrix), *after)


def paired(first: Array, second: Array, mode: int) -> Array:
    """The product unfold(first) @ unfold(second).T of two arrays that differ in `mode` alone.

    A large array is not unfolded, which would copy it.
    """
    width = prod(first.shape[mode + 1 :])
    left, right = (x.reshape(-1, x.shape[mode], width) for x in (first, second))
    if width == 1:
        return left[..., 0].T @ right[..., 0]
    if len(left) == 1:
        return left[0] @ right[0].T
    if width < right.shape[1]:  # a product for each slab would be larger than the slab
        return unfold(first, mode) @ unfold(second, mode).T
    return (left @ right.swapaxes(1, 2)).sum(axis=0)


def mode_products(tensor: Array, matrices: Sequence[Array], *, skip: int | None = None) -> Array:
    """The product with one matrix per mode, leaving out the mode `skip`."""
    for mode in shrinking_order(matrices):
        if mode != skip:
            tensor = mode_product(tensor, matrices[mode], mode)
    return tensor


def shrinking_order(matrices: Sequence[Array]) -> list[int]:
    """The cheap order for mode products: those that shrink the tensor most go first."""
    growth = [len(matrix) / matrix.shape[1] for matrix in matrices]
    return sorted(range(len(matrices)), key=growth.__getitem__)


def frobenius_norm(parts: Sequence[Array]) -> float:
    """The norm of a Tucker tensor, from its core and the triangles of its factors' QR.

    Gram matrices in place of QR would square the rounding error where the parts nearly cancel,
    as they do in the difference of two close tensors.
    """
    return norm(mode_products(parts[0], [triangle_of(factor) for factor in parts[1:]]))


def khatri_rao(matrices: Sequence[Array]) -> Array:
    """The Kronecker product of the matrices' first columns, of their second columns, and so on."""
    product = matrices[0]
    for matrix in matrices[1:]:
        product = (product[:, None] * matrix).reshape(-1, matrix.shape[1])
    return product


def leading_block(shape: Shape) -> tuple[slice, ...]:
    """The index of the corner of a larger tensor that has the given shape."""
    return tuple(slice(size) for size in shape)


def zero_padded(tensor: Array, shape: Shape) -> Array:
    """`tensor` in the leading corner of zeros of the given shape."""
    padded: Array = np.zeros(shape, field_of(tensor))
    padded[leading_block(tensor.shape)] = tensor
    return padded


def generic_array(shape: Shape, dtype: DTypeLike = float) -> Array:
    """Gaussian values that are the same on every call, for where any generic ones will do."""
    return gaussian(np.random.default_rng(shape), shape, dtype)


def consecutive_slices(sizes: Iterable[int]) -> list[slice]:
    """Slices of the given sizes, each beginning where the one before ends."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def flatten(parts: Iterable[Array], dtype: DTypeLike | None = None) -> Array:
    """Arrays one after another, in one flat array. A single one is not copied."""
    flat = [part.ravel() for part in parts]
    return np.concatenate(flat, dtype=dtype) if len(flat) > 1 else np.asarray(flat[0], dtype)


def unflatten(flat: Array, like: Iterable[Array]) -> list[Array]:
    """The inverse of `flatten`, as views in the shapes of the given arrays."""
    parts, start = [], 0
    for part in like:
        parts.append(flat[start : start + part.size].reshape(part.shape))
        start += part.size
    return parts
