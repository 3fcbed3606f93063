"""The algebra of tensor trains, on lists of cores in NumPy.

The algorithms are those of Oseledets (SIAM J. Sci. Comput. 2011). A core has the shape
(r_{k−1}, p_k, r_k). It is *left-orthogonal* if it has orthonormal columns as an r_{k−1}p_k × r_k
matrix, and a train is if all its cores but the last are. That one then has the train's norm.

A product of hundreds of cores can leave the range of double precision on the way, though its end
does not. So the sweeps carry a power of two beside their matrices.
"""

from collections.abc import Callable, Sequence
from math import frexp, prod

import numpy as np

from .._support.arrays import Array, Shape, norm
from .algebra import generic_array, leading_block
from .lapack import left_svd, qr, triangle_of
from .train_ranks import core_shapes

Cores = Sequence[Array]
# Takes a bond's position and its singular values, and returns how many of them to keep.
RankRule = Callable[[int, Array], int]

_LARGEST_EXPONENT = 1000  # a core times a higher power of two could overflow


def shape_of(cores: Cores) -> Shape:
    return tuple(core.shape[1] for core in cores)


def rank_of(cores: Cores) -> Shape:
    return tuple(core.shape[2] for core in cores[:-1])


def mirrored(cores: Cores) -> list[Array]:
    """Return the train with its modes in reverse order, which turns left into right."""
    return [core.T for core in reversed(cores)]


def times_core(matrix: Array, core: Array) -> Array:
    """Multiply a core's left bond by a matrix. The result has a column for each right index."""
    return (matrix @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])


def left_products(cores: Cores) -> list[Array]:
    """Return the full products of the first 0, 1, … cores, with a column for each last index."""
    products = [np.ones((1, 1))]
    for core in cores:
        products.append(times_core(products[-1], core))
    return products


def full_array(cores: Cores) -> Array:
    """Return the tensor, as the product of its two halves, which are far smaller than it."""
    middle = len(cores) // 2
    right = np.ones((1, 1))
    for core in reversed(cores[middle:]):
        right = (core @ right).reshape(len(core), -1)
    return (left_products(cores[:middle])[-1] @ right).reshape(shape_of(cores))


def array_gradient(array: Array, cores: Cores) -> list[Array]:
    """Return the gradient of ⟨array, X⟩ in each core of X."""
    gradients, rest = [], array
    for core, left in zip(reversed(cores), reversed(left_products(cores[:-1]))):
        rest = rest.reshape(len(left), -1)  # the array, contracted with the cores after this one
        gradients.append((left.T @ rest).reshape(core.shape))
        rest = rest @ core.reshape(len(core), -1).T
    return gradients[::-1]


def overlaps(ours: Cores, theirs: Cores) -> list[Array]:
    """Return the inner products between the `left_products` of two trains, which stay unformed."""
    products = [np.ones((1, 1))]
    for our_core, their_core in zip(ours, theirs):
        products.append(_next_overlap(products[-1], our_core, their_core))
    return products


def inner_product(ours: Cores, theirs: Cores) -> float:
    overlap, exponent = np.ones((1, 1)), 0
    for our_core, their_core in zip(ours, theirs):
        overlap, exponent = _rescaled(_next_overlap(overlap, our_core, their_core), exponent)
    return float(np.ldexp(overlap.item(), exponent))


def inner_gradient(theirs: Cores, ours: Cores) -> list[Array]:
    """Return the gradient of the inner product of two trains in each core of the second."""
    lefts = overlaps(ours[:-1], theirs[:-1])
    rights = overlaps(mirrored(ours[1:]), mirrored(theirs[1:]))[::-1]
    return [
        (times_core(left, core) @ right.T).reshape(len(left), -1, len(right))
        for left, core, right in zip(lefts, theirs, rights)
    ]


def train_norm(cores: Cores) -> float:
    """Return the Frobenius norm by QR, which resolves it where the terms of a sum nearly cancel."""
    triangle, exponent = np.ones((1, 1)), 0
    for core in cores:
        triangle, exponent = _rescaled(triangle_of(times_core(triangle, core)), exponent)
    return float(np.ldexp(abs(triangle.item()), exponent))


def left_orthogonal(cores: Cores) -> list[Array]:
    """Return the same tensor as a left-orthogonal train."""
    return _with_exponent(*_orthogonalized(cores))


def rounded(cores: Cores, rule: RankRule) -> list[Array]:
    """Return the TT-SVD of a train, which is left-orthogonal. No full array is formed."""
    from_right, exponent = _orthogonalized(mirrored(cores))
    *leading, last = mirrored(from_right)
    result, carry = [], np.ones((1, 1))
    for bond, core in enumerate(leading):
        matrix = times_core(carry, core)
        vectors, values = left_svd(matrix)
        basis = vectors[:, : rule(bond, values)]
        result.append(basis.reshape(len(carry), core.shape[1], -1))
        carry = basis.T @ matrix
    result.append(times_core(carry, last).reshape(len(carry), -1, 1))
    return _with_exponent(result, exponent)


def split_array(array: Array, rule: RankRule) -> list[Array]:
    """Return the TT-SVD of a full array, which is left-orthogonal."""
    cores, rest = [], array.reshape(1, -1)
    for bond, size in enumerate(array.shape[:-1]):
        matrix = rest.reshape(len(rest) * size, -1)
        is_wide = len(matrix) < matrix.shape[1]  # its right singular vectors are then never formed
        vectors, values = left_svd(triangle_of(matrix.T).T if is_wide else matrix)
        basis = vectors[:, : rule(bond, values)]
        cores.append(basis.reshape(len(rest), size, -1))
        rest = basis.T @ matrix
    return [*cores, rest[..., None]]


def at_most(rank: Shape) -> RankRule:
    """Return the rule that keeps this rank, where there is as much."""
    return lambda bond, values: rank[bond]


def within(tolerance: float, limit: Shape) -> RankRule:
    """Return the rule that keeps the fewest values for a relative error, up to a limit on the rank.

    The squared errors of the bonds add up, so each bond may take an equal share of them.
    """

    def rule(bond: int, values: Array) -> int:
        shares = (values / (norm(values) or 1)) ** 2
        errors = np.cumsum(shares[::-1])
        needed = np.count_nonzero(errors > tolerance**2 / len(limit))
        return min(max(int(needed), 1), limit[bond])

    return rule


def padded(cores: Cores, rank: Shape, size: float) -> list[Array]:
    """Return a left-orthogonal train at a higher rank, with generic entries in the new places.

    Those are `size` times as large as each core's own, so the tensor changes by about `size`² of
    its norm. Zeros would leave the new directions to LAPACK, which picks single entries. Each new
    direction also passes from bond to bond as the leading one does. It then depends on all the
    modes, as those of a function do, and not only on the nearest.
    """
    if rank_of(cores) == rank:
        return list(cores)
    shapes = core_shapes(shape_of(cores), rank)
    noise = generic_array((len(cores), max(map(prod, shapes))))
    result = []
    for core, shape, values in zip(cores, shapes, noise):
        larger = size * norm(core) / core.size**0.5 * values[: prod(shape)].reshape(shape)
        larger[leading_block(core.shape)] = core
        for left, right in zip(range(core.shape[0], shape[0]), range(core.shape[2], shape[2])):
            larger[left, :, right] += core[0, :, 0]
        result.append(larger)
    return left_orthogonal(result)


def regauged(cores: Cores, stretch: float) -> list[Array]:
    """Return the same tensor, with each bond in a generic basis of orthogonal vectors this long."""
    result = list(cores)
    for bond, size in enumerate(rank_of(cores)):
        rotation = qr(generic_array((size, size)))[0]
        result[bond] = result[bond] @ (stretch * rotation)
        result[bond + 1] = np.tensordot(rotation.T / stretch, result[bond + 1], 1)
    return result


def tangent_train(lefts: Cores, moves: Cores, rights: Cores) -> list[Array]:
    """Return Σ_k L₁ ⋯ L_{k−1} M_k R_{k+1} ⋯ R_d, as the train with the cores [[L, M], [0, R]]."""
    cores = []
    for left, move, right in zip(lefts, moves, rights):
        height, size, width = move.shape
        core = np.zeros((2 * height, size, 2 * width))
        core[:height, :, :width] = left
        core[:height, :, width:] = move
        core[height:, :, width:] = right
        cores.append(core)
    return [cores[0][:1], *cores[1:-1], cores[-1][..., 1:]]


def tangent_blocks(cores: Cores) -> tuple[list[Array], list[Array]]:
    """Apply the transpose of `tangent_train`: return the blocks M, and the sums L + R."""
    first, *inner, last = cores
    whole = [np.concatenate([first, 0 * first]), *inner, np.concatenate([0 * last, last], axis=2)]
    moves, diagonals = [], []
    for core in whole:
        height, width = core.shape[0] // 2, core.shape[2] // 2
        moves.append(core[:height, :, width:])
        diagonals.append(core[:height, :, :width] + core[height:, :, width:])
    return moves, diagonals


def _next_overlap(overlap: Array, ours: Array, theirs: Array) -> Array:
    return ours.reshape(-1, ours.shape[2]).T @ times_core(overlap, theirs)


def _orthogonalized(cores: Cores) -> tuple[list[Array], int]:
    """Return a left-orthogonal train, and the power of two by which it must be multiplied."""
    result, triangle, exponent = [], np.ones((1, 1)), 0
    for core in cores[:-1]:
        basis, following = qr(times_core(triangle, core))
        result.append(basis.reshape(len(triangle), core.shape[1], -1))
        triangle, exponent = _rescaled(following, exponent)
    last, exponent = _rescaled(times_core(triangle, cores[-1]), exponent)
    return [*result, last.reshape(len(triangle), -1, 1)], exponent


def _rescaled(matrix: Array, exponent: int) -> tuple[Array, int]:
    """Move the size of a matrix into the power of two that is carried beside it."""
    shift = frexp(norm(matrix))[1]
    return np.ldexp(matrix, -shift), exponent + shift


def _with_exponent(cores: Cores, exponent: int) -> list[Array]:
    """Multiply the last core by a power of two, or share it out if one core cannot hold it."""
    if abs(exponent) <= _LARGEST_EXPONENT:
        return [*cores[:-1], np.ldexp(cores[-1], exponent)]
    return [np.ldexp(core, (exponent + k) // len(cores)) for k, core in enumerate(cores)]
