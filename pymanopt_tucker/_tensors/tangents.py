"""The derivative of a Tucker tensor along velocities of its core and factors.

Along (δS, δU₁, …, δU_d), the tensor X = S ×₁ U₁ … ×_d U_d changes by

    δX = δS ×₁ U₁ … ×_d U_d + Σ_k S ×_k δU_k ×_{j≠k} U_j.

This is a Tucker tensor with the factors [U_k, δU_k]. Its *stacked* core holds δS in the leading
corner, S in the d *side blocks* that adjoin the corner, and zeros elsewhere (Kressner,
Steinlechner and Vandereycken, BIT 2014; Lemma 2 of Luo and Zhang, JMLR 2023). So any code for
Tucker tensors also works on their tangents.

Each function takes the modes whose factors move. The others keep their rank.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._support.arrays import Array, Shape
from .algebra import leading_block, zero_padded

Parts = Sequence[Array]  # a core and its factors, or arrays of the same shapes
Pullback = Callable[[Parts], list[Array]]  # takes X to the gradient of ⟨Z, X⟩, for a fixed Z

# Beyond this, the d + 1 terms of δX are cheaper one by one than in a core 2ᵈ times as large.
_MOST_STACKED_MODES = 7


def stacked(
    corner: Array, factors: Parts, moves: Mapping[int, Array], sides: Mapping[int, Array]
) -> list[Array]:
    """The parts of `corner ×₁ U₁ … ×_d U_d + Σ_k sides[k] ×_k moves[k] ×_{j≠k} U_j`."""
    factors = list(factors)
    if not moves:
        return [corner, *factors]
    for mode, move in moves.items():
        factors[mode] = np.concatenate([factors[mode], move], 1)
    core = zero_padded(corner, tuple(factor.shape[1] for factor in factors))
    for mode in moves:
        core[_side_block(corner.shape, mode)] = sides[mode]
    return [core, *factors]


def tangent_of(parts: Parts, velocities: Parts, modes: Sequence[int] | None = None) -> list[Array]:
    """The parts of δX. By default the factors of all modes move."""
    modes = range(parts[0].ndim) if modes is None else modes
    moves = {mode: velocities[mode + 1] for mode in modes}
    return stacked(velocities[0], parts[1:], moves, dict.fromkeys(modes, parts[0]))


def terms_of(parts: Parts, velocities: Parts) -> list[list[Array]]:
    """The parts of the d + 1 tensors, each of the rank of X, whose sum is δX."""
    return [[*parts[:k], velocity, *parts[k + 1 :]] for k, velocity in enumerate(velocities)]


def linear_change(linear: Callable[[Parts], Array], parts: Parts, velocities: Parts) -> Array:
    """The value at δX of a linear function of the tensor."""
    if parts[0].ndim > _MOST_STACKED_MODES:
        return np.asarray(sum(map(linear, terms_of(parts, velocities))))
    return linear(tangent_of(parts, velocities))


def pullback_change(
    pullback: Pullback, parts: Parts, velocities: Parts, modes: Sequence[int] | None = None
) -> list[Array]:
    """The derivative along the velocities of the gradient of ⟨Z, X⟩ in the parts of X.

    Up to a high order it takes one call, as it is a piece of the gradient at δX. There the side
    blocks stand for S, and the first half of each factor for U_k.
    """
    rank = parts[0].shape
    modes = range(len(rank)) if modes is None else modes
    if len(modes) > _MOST_STACKED_MODES:  # the gradient in a part is linear in each other part
        gradients = [pullback(term) for term in terms_of(parts, velocities)]
        return [
            np.sum([gradient[j] for k, gradient in enumerate(gradients) if k != j], axis=0)
            for j in range(len(parts))
        ]
    of_core, *of_factors = pullback(tangent_of(parts, velocities, modes))
    sides = sum((of_core[_side_block(rank, mode)] for mode in modes), np.zeros(rank))
    return [sides, *(factor[:, :size].copy() for factor, size in zip(of_factors, rank))]


def _side_block(rank: Shape, mode: int) -> tuple[slice, ...]:
    """The block of a stacked core that meets δU_k in one mode, and U_j in all the others."""
    block = list(leading_block(rank))
    block[mode] = slice(rank[mode], None)
    return tuple(block)
